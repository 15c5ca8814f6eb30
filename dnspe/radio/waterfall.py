"""Spectra against time in fixed memory: rows are merged in pairs as they fill up, keeping the maximum."""

from typing import Any

import numpy as np

from dnspe.estimators.model import Array
from dnspe.radio.grid import Grid

_ROWS = 128
MISSING = -128


class Waterfall:
    def __init__(self, grid: Grid, layers: int) -> None:
        bins, columns = len(grid.centres), max(64, min(512, 8192 // layers))
        self._starts = np.union1d(np.arange(0, bins, -(-bins // columns)), grid.range_starts())
        self._edges = np.column_stack(
            [
                grid.centres[self._starts] - grid.width / 2,
                np.maximum.reduceat(grid.centres, self._starts) + grid.width / 2,
            ]
        )
        self.levels = np.full((_ROWS, len(self._starts), layers), MISSING, np.int8)  # Whole dB.
        self.times = np.zeros(_ROWS)
        self.added, self.per_row = 0, 1

    def add(self, time: float, levels: Array) -> None:
        """Take `(bins, layers)`, with NaN where nothing was measured."""
        if self.added == _ROWS * self.per_row:
            self.levels[: _ROWS // 2] = np.maximum(self.levels[::2], self.levels[1::2])
            self.levels[_ROWS // 2 :] = MISSING
            self.times[: _ROWS // 2] = self.times[::2].copy()
            self.per_row *= 2
        row, within = divmod(self.added, self.per_row)
        whole = np.nan_to_num(np.clip(levels, -127, 127), nan=MISSING).round().astype(np.int8)
        self.levels[row] = np.maximum(self.levels[row], np.maximum.reduceat(whole, self._starts))
        if not within:
            self.times[row] = time
        self.added += 1

    def picture(self) -> dict[str, Any]:
        rows = -(-self.added // self.per_row)
        return {"edges_hz": self._edges, "times": self.times[:rows].copy(), "levels": self.levels[:rows].copy()}
