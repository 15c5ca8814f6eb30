"""The receiver's sweeps, read on a thread so that a stalled pipe holds nothing up."""

import io
import os
import queue
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from dnspe.errors import InputError
from dnspe.radio.formats.base import Hints
from dnspe.radio.reader import Sweep, new_reading, sweeps
from dnspe.system.following import Follower
from dnspe.system.text import DAMAGED_GZIP, Input

_QUEUED_SWEEPS = 64  # Beyond this the thread waits, and the pipe holds back its writer.
_FILE_CHECK_SECONDS = 0.2


class End(NamedTuple):
    error: InputError | None  # None: the pipe has closed.


class SweepReader:
    """`bell` can be read whenever `take` has something."""

    def __init__(self, path: str, hints: Hints) -> None:
        self.is_file = path != "-" and (os.path.isfile(path) or not os.path.exists(path))
        self.reading = new_reading("standard input" if path == "-" else path, hints)
        self.bell, self._ringer = socket.socketpair()
        self._path = path
        self._queue: queue.Queue[Sweep | End] = queue.Queue(_QUEUED_SWEEPS)
        for end in (self.bell, self._ringer):
            end.setblocking(False)
        threading.Thread(target=self._read, daemon=True).start()

    def silence_bell(self) -> None:
        with suppress(BlockingIOError):
            self.bell.recv(4096)

    def take(self) -> Iterator[Sweep | End]:
        """What is waiting now."""
        for _ in range(self._queue.qsize()):
            yield self._queue.get()

    def _put(self, item: Sweep | End) -> None:
        self._queue.put(item)
        with suppress(BlockingIOError):
            self._ringer.send(b"\0")

    def _read(self) -> None:
        name, error = self.reading.name, None
        while self.is_file and not os.path.exists(self._path):
            time.sleep(_FILE_CHECK_SECONDS)
        try:
            source = Input(io.BufferedReader(Follower(self._path)), name)
            for sweep in sweeps(source, self.reading) if source.head else ():
                self._put(sweep)
        except InputError as refusal:
            error = refusal
        except (OSError, *DAMAGED_GZIP) as failure:
            reason = getattr(failure, "strerror", None) or failure
            error = InputError(f"{name}: cannot read it ({reason}). Check the path.")
        except BaseException as failure:
            error = InputError(f"{name}: reading it failed ({failure!r}). Please report this, with the file.")
        self._put(End(error))
