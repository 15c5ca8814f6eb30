"""Recordings on disk, and which of their sweeps belong together."""

from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np

from dnspe.errors import InputError
from dnspe.estimators.model import Array
from dnspe.radio.grid import Averager, BandFinder, Grid
from dnspe.radio.reader import Sweep, is_clock, new_reading, sweeps
from dnspe.system.text import open_input

_CLOCK_CHANGES = 2  # A clock may be set back now and then; more often means that the rows were re-sorted.


class Recording:
    """A file that has been read through once, for its band and its times."""

    def __init__(self, path: Path, format_: str | None, unit: str | None) -> None:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a regular file. Name the recordings; for a pipe, use dnspe-node --sweeps.")
        self.path, self._options = path, (format_, unit)
        self.count = 0
        finder = BandFinder(str(path))
        gaps: list[float] = []
        for sweep in self.sweeps():
            finder.add(sweep)
            if not self.count:
                self.start = sweep.time
            elif len(gaps) < 1_000:
                gaps.append(sweep.time - self.end)
            self.end: float = sweep.time
            self.count += 1
        self.band, self.tally = finder.band(), self._reading
        self.interval: float = median(gaps or [0.0])

    def sweeps(self) -> Iterator[Sweep]:
        """In order of time, which never runs backwards."""
        self._reading = reading = new_reading(str(self.path), *self._options)
        latest, shift, setbacks = -np.inf, 0.0, 0
        with open_input(self.path) as source:
            for sweep in sweeps(source, reading):
                if sweep.time + shift < latest:
                    shift, setbacks = latest - sweep.time, setbacks + 1
                    if setbacks > _CLOCK_CHANGES:
                        raise InputError(
                            f"{self.path}: the rows are not in order of time. Sort them by date and time, oldest first."
                        )
                    reading.notes.append(
                        f"{self.path}: its clock jumps back once; later times are shifted to go on from there."
                    )
                latest = sweep.time + shift
                yield sweep._replace(time=latest)


class _Cursor:
    """Walks through one recording, slot by slot."""

    def __init__(self, recording: Recording, averager: Averager) -> None:
        self._sweeps, self._averager = recording.sweeps(), averager
        self.upcoming = next(self._sweeps, None)
        self.time, self.levels = -np.inf, averager.take()

    def take_before(self, limit: float) -> bool:
        first = self.upcoming
        while self.upcoming is not None and self.upcoming.time < limit:
            self._averager.add(self.upcoming)
            self.upcoming = next(self._sweeps, None)
        if first is None or first is self.upcoming:
            return False
        self.time, self.levels = first.time, self._averager.take()
        return True


class Pairing:
    """Slots as long as the slowest sensor's sweep; a faster sensor's sweeps within a slot are averaged."""

    def __init__(self, recordings: list[Recording], shortest: float) -> None:
        self._recordings, self._shortest = recordings, shortest
        self._slot = max(shortest, *(recording.interval for recording in recordings))
        starts, ends = [r.start for r in recordings], [r.end for r in recordings]
        self.by_time = all(map(is_clock, starts)) and max(starts) <= min(ends) + self._slot / 2
        spans = [min(r.count, (r.end - r.start) / shortest + 1) for r in recordings]
        longest = min(sum(spans), (max(ends) - min(starts)) / self._slot + 2) if self.by_time else max(spans)
        self.most_slots = int(np.ceil(longest)) + 1
        self.alone = np.zeros(len(recordings), int)  # For each sensor, the slots left out for want of another.

    def slots(self, grid: Grid, floor_percentile: float) -> Iterator[tuple[Array, Array]]:
        """Each slot's times, `(sensors,)`, and levels, `(bins, sensors)`; NaN where a sensor has none."""
        cursors = [_Cursor(recording, Averager(grid, floor_percentile)) for recording in self._recordings]
        snapshots = np.array([r.end - r.start < self._shortest for r in self._recordings])  # Held throughout.
        centre, self.alone[:] = -np.inf, 0
        while True:
            waiting = [cursor.upcoming.time for cursor in cursors if cursor.upcoming]
            if not waiting:
                return
            if self.by_time:
                # Following the sweeps themselves keeps drift and pauses from splitting a slot.
                centre = max(centre + self._slot, min(waiting))
                fresh = [cursor.take_before(centre + self._slot / 2) for cursor in cursors]
                held = [centre - cursor.time < 1.25 * self._slot and bool(cursor.upcoming) for cursor in cursors]
                present = np.array(fresh) | held | snapshots & [cursor.time > 0 for cursor in cursors]
            else:
                fresh = [bool(c.upcoming and c.take_before(c.upcoming.time + self._shortest)) for c in cursors]
                present = np.array(fresh) | snapshots
            if any(fresh) and present.sum() >= min(2, len(cursors)):  # One sensor alone cannot be compared.
                times = np.where(present, [cursor.time for cursor in cursors], np.nan)
                yield times, np.where(present, np.column_stack([cursor.levels for cursor in cursors]), np.nan)
            else:
                self.alone += fresh
