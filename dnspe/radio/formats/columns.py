"""One bin a line: a plain table of frequency and power, and rtl_power_fftw, which adds `#` lines to one."""

import math
import re
from collections.abc import Iterable, Iterator

import numpy as np

from dnspe.radio.formats.base import MAX_BINS, MAX_HZ, Piece, Reading, hertz, level_unit, number, separator_of, split
from dnspe.radio.formats.problems import Ambiguous, BadRow

_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_ROW = re.compile(r"[\s\"']*[-+]?[\d.][\d.,]*([eE][-+]?\d+)?[\"']?([\s,;|]|$)")


def is_fftw(line: str) -> bool:
    return (
        re.match(r"\W*(rtl-power-fftw|soapy_power) output|\W*acquisition (start|end):", line, re.IGNORECASE) is not None
    )


def recognises(line: str) -> bool:
    return _ROW.match(line) is not None and 2 <= len(split(line, separator_of(line))) <= 3


def read(lines: Iterable[tuple[int, str]], reading: Reading) -> Iterator[Piece]:
    """A piece ends at rtl_power_fftw's next `#` lines, or when a frequency comes round again."""
    bins: dict[float, float] = {}
    time: float | None = None
    last_value = ""
    separator, scale, places, fftw = "", 0.0, (0, 1), reading.format == "rtl_power_fftw"
    for line_number, line in lines:
        try:
            if _ROW.match(line):
                separator = separator or separator_of(line)
                cells = split(line, separator)
                if fftw and not line.endswith("\n") and len(cells[-1]) < len(last_value):
                    raise BadRow("the last line is cut short")
                last_value = cells[-1]
                if len(cells) > 2 and not bins and not reading.good_rows and places == (0, 1) and not scale:
                    raise Ambiguous(
                        "more than two columns. Add a header, such as frequency_hz,power_db; with decimal commas, "
                        "separate with semicolons."
                    )
                frequency = hertz(cells[places[0]]) if places[0] < len(cells) else math.nan
                if not 0 <= frequency < MAX_HZ:
                    raise BadRow("the frequency makes no sense")
                if frequency in bins:
                    yield from _flush(bins, time, scale, reading)
                bins[frequency] = number(cells[places[1]]) if places[1] < len(cells) else math.nan
                if len(bins) > MAX_BINS:
                    raise Ambiguous(f"over the limit of {MAX_BINS:,} bins. Record with wider bins.")
            elif fftw:
                if line.lstrip('"').startswith("#") or not line.strip():
                    yield from _flush(bins, time, 1.0, reading) if line.strip() or len(bins) > 1 else ()
                    stamp = re.search(r"acquisition (?:start|end):([^\",;]*)", line, re.IGNORECASE)
                    time, scale = reading.clock.read(stamp[1], in_utc=True) if stamp else time, 1.0
                elif re.search(r"\w", line):
                    raise BadRow("it does not start with a frequency")
            elif re.search(r"freq|hz\b", line, re.IGNORECASE) and not bins:
                scale, places = _header(line, reading)
            elif bins and re.search(r"\d", line) and not line.startswith("#"):
                raise BadRow("it does not start with a frequency")
        except ValueError as error:
            reading.skip(f"line {line_number}", error)
    yield from _flush(bins, time, scale, reading)


def _header(line: str, reading: Reading) -> tuple[float, tuple[int, int]]:
    """The frequency's unit, and which columns hold frequency and power."""
    separator = separator_of(line)
    names = split(line.lower().lstrip("# "), separator) if separator != " " else ["freq", line.lower()]
    frequency = next((at for at, name in enumerate(names) if re.search(r"freq|(?<!/)hz\b", name)), 0)
    others = [at for at in range(len(names)) if at != frequency] or [1]
    power = next((at for at in others if re.search(r"db|pow|level|ampl|psd", "".join(names[at : at + 1]))), others[0])
    if re.search(r"(?<![a-z])db", line.lower()):
        reading.unit = reading.unit or "db"
        reading.level_unit = level_unit("".join(names[power : power + 1]))
    unit = re.search(r"(?<![a-z/])[kmg]?hz", line.lower())
    return _UNITS[unit[0]] if unit else 0.0, (frequency, power)


def _flush(bins: dict[float, float], time: float | None, scale: float, reading: Reading) -> Iterator[Piece]:
    centres, values = np.array(sorted(bins.items())).reshape(-1, 2).T
    bins.clear()
    if len(centres) == 1:
        reading.skip("a sweep", BadRow("a single frequency gives no bin width"))
    elif len(centres):
        if not scale and centres[-1] < 1e5 and not reading.good_rows:
            reading.notes.append(
                f"{reading.name}: frequencies taken as MHz. A header such as frequency_khz says otherwise."
            )
        centres = centres * (scale or (1e6 if centres[-1] < 1e5 else 1))
        steps = np.diff(centres)
        # The mean of the usual steps undoes the rounding of printed frequencies.
        yield Piece(time, centres, float(steps[steps < 1.5 * np.sort(steps)[(len(steps) - 1) // 2]].mean()), values)
