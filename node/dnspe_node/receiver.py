"""A sensor's own sweeps, read on a thread so that a stalled pipe never holds up the rounds."""

import io
import threading
import time
from collections import deque

from dnspe.errors import InputError
from dnspe.radio.grid import BandFinder, Grid
from dnspe.radio.reader import Sweep, is_clock, new_reading, sweeps
from dnspe.system.following import Follower
from dnspe.system.text import DAMAGED_GZIP, Input

_QUEUED_BINS = 500_000  # Beyond this the reader waits, and the pipe holds back the writer.
_POLL_SECONDS = 0.1


class SweepReader:
    """`ready` is set once the first sweep has shown the band, or reading has failed."""

    band: Grid

    def __init__(self, path: str, format_: str | None, unit: str | None, used_until: float) -> None:
        self._path = path
        self._reading = new_reading("standard input" if path == "-" else path, format_, unit)
        self._count = 0
        self.sweeps: deque[Sweep] = deque()
        self.used_until = used_until  # From a checkpoint: a restarted node does not go through its file again.
        self.ready, self.ended = threading.Event(), False
        self.error: InputError | None = None
        threading.Thread(target=self._read, daemon=True).start()

    def counters(self) -> dict[str, int]:
        return {"sweeps": self._count, "bad_rows": self._reading.bad_rows, "bad_cells": self._reading.bad_cells}

    def _read(self) -> None:
        name = self._reading.name
        skip_until = self.used_until if self._path != "-" and is_clock(self.used_until) else -1
        try:
            for sweep in sweeps(Input(io.BufferedReader(Follower(self._path)), name), self._reading):
                if not self._count:
                    finder = BandFinder(name)
                    finder.add(sweep)
                    self.band = finder.band()
                self._count += 1
                if sweep.time > skip_until:
                    self.sweeps.append(sweep)
                self.ready.set()
                while len(self.sweeps) > min(2_000, 1 + _QUEUED_BINS // len(self.band.centres)):
                    time.sleep(_POLL_SECONDS)
        except InputError as error:
            self.error = error
        except (OSError, *DAMAGED_GZIP) as error:
            self.error = InputError(
                f"{name}: cannot read it ({getattr(error, 'strerror', None) or error}). Check the path."
            )
        finally:
            self.ended = True
            self.ready.set()
