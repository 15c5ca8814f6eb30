"""Files that are either whole or absent, and the checkpoints that are kept in them."""

import os
from pathlib import Path
from typing import Any

from dnspe.errors import InputError
from dnspe.system.packing import pack, unpack

CHECKPOINT_FORMAT = 1


def write_atomically(path: Path, content: bytes, mode: int = 0o666) -> None:
    draft = path.with_name(f".{path.name}.{os.getpid()}.draft")
    try:
        with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def make_folder(path: Path, mode: int = 0o777) -> None:
    """Fail now, not after the run, where a folder cannot be written."""
    try:
        path.mkdir(mode, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot make this folder ({error.strerror}). Choose another.") from None
    if not os.access(path, os.W_OK | os.X_OK):
        raise InputError(f"{path}: this folder is not writable. Change its permissions or choose another.")


def save_checkpoint(path: Path, state: dict[str, Any]) -> None:
    write_atomically(path, pack({"format": CHECKPOINT_FORMAT, "state": state}), 0o600)


def load_checkpoint(path: Path) -> dict[str, Any] | None:
    """The saved state, or None where there is none yet."""
    try:
        content = unpack(path.read_bytes())
        if content["format"] != CHECKPOINT_FORMAT:
            raise InputError(f"{path}: written by a later dnspe. Upgrade, or delete it to start afresh.")
        return dict(content["state"])
    except FileNotFoundError:
        return None
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError):
        raise InputError(f"{path}: not a readable checkpoint. Delete it to start afresh.") from None
