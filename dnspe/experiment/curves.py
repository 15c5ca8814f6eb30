"""The learning curves of a run, in memory that grows only with the logarithm of its length."""

from typing import Any, NamedTuple

import numpy as np

from dnspe.estimators.model import Array

_FULL_DIGITS = 4  # Every step to 10,000 is kept, every 10th to 100,000, and so on.


def on_curve(steps: Array) -> Array:
    stride = 10 ** np.maximum(np.ceil(np.log10(steps)).astype(np.int64) - _FULL_DIGITS, 0)
    kept: Array = steps % stride == 0
    return kept


class Points(NamedTuple):
    steps: Array
    nodes: Array  # Over how many each point was taken.
    powers: Array  # (points, algorithms, curves), summed over the runs.

    def at(self, which: Array | slice) -> "Points":
        return Points(self.steps[which], self.nodes[which], self.powers[which])

    def plus(self, other: "Points") -> "Points":
        """With further runs, at the steps that both have."""
        _, mine, theirs = np.intersect1d(self.steps, other.steps, return_indices=True)
        return Points(self.steps[mine], self.nodes[mine], self.powers[mine] + other.powers[theirs])


class Curves:
    def __init__(self, algorithms: int, curves: int) -> None:
        self.latest = Points(np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, algorithms, curves)))
        self._kept = [self.latest]

    def add(self, points: Points) -> None:
        kept = points.at(on_curve(points.steps))
        if len(kept.steps):
            self._kept.append(kept)
        self.latest = points.at(np.array([-1]))  # A copy, which settling may change.

    def points(self) -> Points:
        """Those that are kept, and the latest."""
        kept = self._history()
        earlier = kept.steps < self.latest.steps.min(initial=np.iinfo(np.int64).max)
        return _joined([kept.at(earlier), self.latest])

    def _history(self) -> Points:
        self._kept = [_joined(self._kept)]
        return self._kept[0]

    def __getstate__(self) -> dict[str, Any]:
        return {"latest": self.latest, "_kept": [self._history()]}  # One piece travels faster than thousands.

    def state(self) -> dict[str, Array]:
        return {"history": _as_table(self._history()), "latest": _as_table(self.latest)}

    def restore(self, state: dict[str, Any]) -> None:
        shape = self.latest.powers.shape[1:]
        self._kept = [_from_table(state["history"], shape)]
        self.latest = _from_table(state["latest"], shape)


def _joined(pieces: list[Points]) -> Points:
    return Points(*map(np.concatenate, zip(*pieces, strict=True)))


def _as_table(points: Points) -> Array:
    """A checkpoint's row is the step, the nodes, and each algorithm's curves."""
    count, algorithms, curves = points.powers.shape
    return np.column_stack([points.steps, points.nodes, points.powers.reshape(count, algorithms * curves)])


def _from_table(table: Array, shape: tuple[int, ...]) -> Points:
    steps, nodes = table[:, :2].T.astype(np.int64)
    return Points(steps, nodes, table[:, 2:].reshape(len(table), *shape))
