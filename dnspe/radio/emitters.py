"""Signals that one sensor hears and most do not, followed through time."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from dnspe.estimators.model import Array
from dnspe.radio.reader import is_clock

MAX_INTERVALS = 100  # For one emitter; beyond it the shortest pause is closed.


@dataclass
class Track:
    sensor: int
    heard_by: Array  # For each sensor, in how many of these sweeps it heard the signal too,
    measured_by: Array  # and in how many it could have.
    sweeps: int = 0
    sums: Array = field(default_factory=lambda: np.zeros(4))  # Of lower edge, upper edge, height and margin.
    intervals: list[list[float]] = field(default_factory=list)
    last_sweep: int = -10
    streak: int = 0
    longest_streak: int = 0

    def add(self, sweep: int, time: float, values: Array, heard_by: Array, measured_by: Array) -> None:
        """Take a sighting in the sensor's `sweep`-th sweep. One missed sweep does not end an interval."""
        if sweep == self.last_sweep:
            return
        self.streak = self.streak + 1 if sweep == self.last_sweep + 1 else 1
        self.longest_streak = max(self.longest_streak, self.streak)
        if sweep <= self.last_sweep + 2:
            self.intervals[-1][1] = time
        else:
            self.intervals.append([time, time])
        if len(self.intervals) > MAX_INTERVALS:
            spans = np.array(self.intervals)
            shortest = int(np.argmin(spans[1:, 0] - spans[:-1, 1]))
            self.intervals[shortest][1] = self.intervals.pop(shortest + 1)[1]
        self.last_sweep, self.sweeps = sweep, self.sweeps + 1
        self.sums += values
        self.heard_by += heard_by
        self.measured_by += measured_by

    def is_credible(self, sensor_sweeps: int) -> bool:
        """Noise may pass the threshold once, but not twice in a row, nor by as much again."""
        return self.longest_streak >= 2 or self.sums[3] / self.sweeps >= 2 or sensor_sweeps == 1

    def others(self) -> list[int]:
        sharing = np.flatnonzero(self.heard_by > self.measured_by / 2)
        return [int(sensor) for sensor in sharing if sensor != self.sensor]

    def times_on(self) -> list[dict[str, Any]]:
        return [{"from": time_label(start), "to": time_label(end)} for start, end in self.intervals]


def time_label(time: float) -> str:
    if is_clock(time):
        return datetime.fromtimestamp(time).astimezone().isoformat(timespec="seconds")
    return f"sweep {time:.0f}"
