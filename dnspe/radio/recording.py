"""A recording on disk, and its sweeps as levels on a grid."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from dnspe.errors import InputError, suggestion
from dnspe.experiment.scenario import Sweeps
from dnspe.radio.channels import parse_channels
from dnspe.radio.grid import MAX_SENSORS, BandFinder, Grid, Regrid, Resampler, common_grid, require_shared_bands
from dnspe.radio.levels import Levels, Rows, Series, fitting_span, joined, regridded, to_decibels
from dnspe.radio.reader import Sweep, new_reading, sweeps
from dnspe.system.text import node_names, open_input

_CLOCK_CHANGES = 2  # A clock may be set back now and then; more often means that the rows were re-sorted.
_CHUNK_CELLS = 2**18


class Recording:
    """A file that has been read through once, for its band and its times."""

    def __init__(self, path: Path, format_: str | None, unit: str | None) -> None:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a regular file. Name the recordings; for a pipe, use dnspe-node --sweeps.")
        self.path = path
        self._options = format_, unit
        self._begins_in_second_hour = False
        finder = BandFinder(str(path))
        self.count = self.cells = 0
        for sweep in self.sweeps():
            finder.add(sweep)
            if not self.count:
                self.start, self.has_clock = sweep.time, sweep.has_clock
            self.end: float = sweep.time
            self.count += 1
            self.cells += sum(len(piece.values) for piece in sweep.pieces)
        self.band, self.hop_hz = finder.band(), finder.hop_hz()
        self.tally = self._reading
        self._begins_in_second_hour = self.tally.clock.began_in_second_hour

    def sweeps(self) -> Iterator[Sweep]:
        """In order of time, which never runs backwards."""
        self._reading = reading = new_reading(str(self.path), *self._options)
        reading.clock.began_in_second_hour = self._begins_in_second_hour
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
        if reading.clock.is_in_doubt:
            reading.notes.append(
                f"{self.path}: it lies within the hour that comes twice when summer time ends. The first is assumed."
            )

    def series(self, name: str, grid: Grid, span: float) -> Series:
        rows = joined(self._chunks(grid), span)
        tally = self.tally
        return Series(
            name, rows, self.band, self.has_clock, tally.level_unit, self.hop_hz, tally.bad_cells / self.cells
        )

    def _chunks(self, grid: Grid) -> Iterator[Rows]:
        resampler, regrid = Resampler(self.band), Regrid(self.band, grid)
        waiting = islice(self.sweeps(), self.count)  # The file may have grown since.
        size = max(1, _CHUNK_CELLS // max(len(grid.centres), len(self.band.centres)))
        while chunk := [(sweep.time, resampler.power(sweep)) for sweep in islice(waiting, size)]:
            times, powers = map(np.array, zip(*chunk, strict=True))
            levels = to_decibels(powers)
            yield regridded(Rows(times, times, np.ones(len(times), np.int64), levels, levels), regrid)


def read_levels(
    paths: list[Path], settings: Sweeps, format_: str | None = None, unit: str | None = None
) -> tuple[Levels, list[Recording]]:
    if len(paths) > MAX_SENSORS:
        raise InputError(f"{len(paths)} files are over the limit of {MAX_SENSORS} sensors. Compare fewer at a time.")
    names = node_names(paths)
    for name in settings.offsets:
        if name not in names:
            raise InputError(f"--offset {name}: there is no such sensor. {suggestion(name, names)}")
    if settings.channels:
        parse_channels(settings.channels)  # A mistake is told before the files are read.
    recordings = [Recording(path, format_, unit) for path in paths]
    grid = common_grid([recording.band for recording in recordings], names, settings.bin_width_hz)
    require_shared_bands([recording.band for recording in recordings], names)
    lengths = [(recording.count, recording.end - recording.start) for recording in recordings]
    span = fitting_span(lengths, len(grid.centres), settings.interval_s)
    series = [recording.series(name, grid, span) for name, recording in zip(names, recordings, strict=True)]
    return Levels(grid, series, span if span > settings.interval_s else 0.0), recordings
