"""Recordings of IQ samples hold no sweeps. They are told so."""

import re

from dnspe.errors import InputError
from dnspe.system.text import Input

_SUFFIX = re.compile(r"\.(c[usf](8|16|32)|cfile|iq|sdriq|sigmf(-data|-meta)?|wav)(\.gz)?$", re.IGNORECASE)
_CONTROL = bytes([*range(9), *range(14, 26), *range(27, 32), 127])
_LEAST_CONTROLS = 3  # Among the first 20 bytes.
_CURE = (
    "Record sweeps with rtl_power or hackrf_sweep; or play this in SDRangel, which opens WAV and SigMF, and save "
    "its spectrum as CSV."
)


def refuse_samples(source: Input) -> None:
    head = source.head
    if _SUFFIX.search(source.name) or (head[:4] in (b"RIFF", b"RF64") and head[8:12] == b"WAVE"):
        raise iq_recording(source.name)
    if not source.is_wide and sum(byte in _CONTROL for byte in head) >= _LEAST_CONTROLS:
        raise InputError(f"{source.name}: this is binary data in no known format, perhaps IQ samples. {_CURE}")


def describes_samples(line: str) -> bool:
    """SigMF's metadata."""
    return '"core:datatype"' in line or '"core:sample_rate"' in line


def iq_recording(name: str) -> InputError:
    return InputError(f"{name}: this is an IQ recording, which holds samples and no sweeps. {_CURE}")
