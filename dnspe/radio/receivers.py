"""Real receivers, as recordings that the coordinator reads or as live sensors that read their own sweeps."""

from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np

from dnspe.errors import InputError
from dnspe.estimators.base import Estimator
from dnspe.estimators.model import Array, Block, Form, Layout
from dnspe.experiment.gauges import Gauge, OwnPartGauge
from dnspe.experiment.scenario import Scenario, Sweeps
from dnspe.experiment.settling import Patience
from dnspe.experiment.source import Observer, Recorded
from dnspe.radio.findings import Survey
from dnspe.radio.grid import MAX_SENSORS, Grid, common_grid
from dnspe.radio.pairing import Pairing, Recording
from dnspe.results.result import Result
from dnspe.system.text import node_names

_LEAST_ROUNDS = 1_024  # A short recording's sweeps are held longer, so that each can settle.
_MOST_DECIBELS = 400.0


class _Receivers(Recorded):
    """Each measures `d = w + ξ`, in dB above its own floor."""

    def __init__(self, names: list[str], bands: list[Grid], settings: Sweeps) -> None:
        self.names, self.settings = names, settings
        self.grid = common_grid(bands, names, settings.bin_width_hz)
        self._coverage = np.column_stack([self.grid.covered_by(band) for band in bands])
        self.layout = Layout(1, 1, len(self.grid.centres))
        self.form = Form(repeats=settings.rounds_per_sweep, has_gaps=True)

    def defaults(self) -> dict[str, Any]:
        # With few sensors all can hear all, and then no sensor's own pull shows in its estimate.
        return {"algorithms": ["robust"], "step_size": 0.25, "reach": 3}

    def unused(self, scenario: Scenario) -> dict[str, str]:
        return {key: reason for key, reason in super().unused(scenario).items() if key != "sweeps"}

    def objection(self, kind: type[Estimator]) -> str | None:
        return None if kind.takes_gaps else "needs to know the gains, and real receivers do not. Use robust."

    def caution(self, kind: type[Estimator]) -> None:
        return None

    def parameter_size(self) -> float:
        return _MOST_DECIBELS

    def gauge(self) -> Gauge:
        return OwnPartGauge(self.layout)

    def patience(self) -> Patience:
        return Patience(tolerance=1e-4, rounds=8_192)

    def step_bounds(self) -> Array:
        return np.full(len(self.names), 2.0)

    def observer(self) -> Observer:
        return Survey(self.grid, self.names, self._coverage, self.settings.threshold_db)

    def annotate(self, result: Result) -> None:
        if len(self.names) == 1:
            result.notes.append(
                "With one sensor, common cannot be told from local: all that it hears counts as common."
            )
        elif len(self.names) == 2:
            result.notes.append(
                "With two sensors there is no majority: a signal that one hears may be interference there, or a "
                "station that the other misses. The common spectrum lies between the two. A third sensor settles it."
            )
        elif thin := int((self._coverage.sum(1) < 3).sum()):
            result.notes.append(
                f"Fewer than three sensors cover {thin:,} of the {self.layout.width:,} bins; there, "
                "common cannot be told from local."
            )


class Recordings(_Receivers):
    def __init__(
        self, paths: list[Path], settings: Sweeps, format_: str | None = None, unit: str | None = None
    ) -> None:
        if len(paths) > MAX_SENSORS:
            raise InputError(
                f"{len(paths)} files are over the limit of {MAX_SENSORS} sensors. Compare fewer at a time."
            )
        names = node_names(paths)
        self._recordings = [Recording(path, format_, unit) for path in paths]
        super().__init__(names, [recording.band for recording in self._recordings], settings)
        self._pairing = Pairing(self._recordings, settings.interval_s)
        self.steps = self._pairing.most_slots
        self.form = self.form._replace(repeats=max(settings.rounds_per_sweep, _LEAST_ROUNDS // self.steps))
        self._first = self._last = next(self._slots())[1]

    def _slots(self) -> Iterator[tuple[Array, Array]]:
        return self._pairing.slots(self.grid, self.settings.floor_percentile)

    def initial(self, runs: range) -> Array:
        initial = super().initial(runs)
        # A sensor that started from zero where it does not measure would hold the others back there.
        measured = ~np.isnan(self._first)
        others = np.nansum(self._first, 1) / np.maximum(measured.sum(1), 1)
        initial[0, :, 0] = np.where(measured, self._first, others[:, None])
        return initial

    def blocks(self, start: int, size: int, runs: range, *, measured: bool = False) -> Iterator[Block]:
        slots = islice(self._slots(), start, None)
        for first in count(start, size):
            batch = list(islice(slots, size))
            if not batch:
                return
            self._last = batch[-1][1]
            yield self._block(first, np.array([levels for _, levels in batch]), np.array([times for times, _ in batch]))

    def idle_block(self, first: int, size: int) -> Block:
        return self._block(first, self._last[None], None)

    def _block(self, first: int, levels: Array, times: Array | None) -> Block:
        ones = np.ones((len(levels), 1, 2, 1, len(self.names)))
        return Block(first, len(levels), ones, levels[:, None, :, None], times=times, gaps=np.isnan(levels))

    def annotate(self, result: Result) -> None:
        if not self._pairing.by_time and len(self.names) > 1:
            result.notes.append(
                "The recordings do not overlap in time, or carry no times, so their sweeps are paired by order. "
                "What comes and goes may then look local."
            )
        for node, recording, alone in zip(result.nodes, self._recordings, self._pairing.alone, strict=True):
            if alone > 0.05 * self._pairing.most_slots:  # Recordings never start and end quite together.
                result.notes.append(
                    f"{node['name']} was the only sensor recording in {alone:,} of the time slots. "
                    "Those are left out, since there is nothing to compare them with."
                )
            tally = recording.tally
            node.update(format=tally.format, sweeps=recording.count, bad_rows=tally.bad_rows, bad_cells=tally.bad_cells)
            result.notes += tally.notes
            if tally.bad_rows or tally.bad_cells:
                first = f" The first row: {tally.first_problem}." if tally.bad_rows else ""
                result.notes.append(
                    f"{tally.name}: skipped {tally.bad_rows:,} bad rows and {tally.bad_cells:,} bad cells.{first}"
                )
        super().annotate(result)


class LiveSensors(_Receivers):
    """The blocks are empty: the nodes' reports say when and where each has measured."""

    steps = None

    def defaults(self) -> dict[str, Any]:
        return {**super().defaults(), "mode": "async", "rate": 2.0 * self.form.repeats}

    def unused(self, scenario: Scenario) -> dict[str, str]:
        return {**super().unused(scenario), "sweeps.interval_s": "live sensors go by the rate"}

    def block_size(self, limit: float) -> int:
        return 1

    def blocks(self, start: int, size: int, runs: range, *, measured: bool = False) -> Iterator[Block]:
        nodes = len(self.names)
        for first in count(start, size):
            yield Block(
                first, size, times=np.zeros((size, nodes)), gaps=np.ones((size, self.layout.width, nodes), bool)
            )
