"""Live sensors that read their own sweeps."""

from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np

from dnspe.estimators.model import Block
from dnspe.experiment.scenario import Scenario, Sweeps
from dnspe.experiment.source import Observer
from dnspe.radio.grid import Grid, common_grid
from dnspe.radio.receivers import Receivers
from dnspe.radio.running_survey import Survey


class LiveSensors(Receivers):
    """The blocks are empty: the nodes' reports say when and where each has measured."""

    steps = None

    def __init__(self, names: list[str], bands: list[Grid], settings: Sweeps) -> None:
        super().__init__(names, common_grid(bands, names, settings.bin_width_hz), settings.rounds_per_sweep)
        self._coverage = np.column_stack([self.grid.covered_by(band) for band in bands])
        self._threshold_db = settings.threshold_db

    def observer(self) -> Observer:
        return Survey(self.grid, self.names, self._coverage, self._threshold_db)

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
