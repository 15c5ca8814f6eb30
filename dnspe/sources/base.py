"""What a source of measurements is."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from dnspe.model import Array, Block, Layout
from dnspe.result import Result


class Observer:
    """Follows the first algorithm's estimates step by step, for a source with more to tell than the last ones."""

    every_step = False

    def observe(self, block: Block, estimates: Array, present: Array) -> None:
        """Take `(steps, rows, width, nodes)`, and which nodes took part."""

    def settle(self, estimates: Array) -> None:
        """Take better estimates for the last step."""

    def annotate(self, result: Result) -> None:
        """Add what was seen."""

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a checkpoint."""


class Source(ABC):
    names: list[str]  # One a node.
    layout: Layout
    steps: int | None  # At most; None: endless.
    equations = 1  # Rows of P in one measurement.
    repeats = 1  # Rounds for which each measurement is held.
    has_truth = False
    has_gaps = False  # Whether a target may be NaN.
    repeatable = False  # Whether runs differ. Recorded data has one run, and settles when it ends.
    at_nodes = False  # Whether each node reads its own measurements.
    tolerance = 1e-12  # The estimates have settled when they move, and differ, by this share of their size.
    patience = 200_000  # The most rounds that settling may take.
    scale = 1.0  # A generous size for a parameter; a million times this is divergence.

    def defaults(self) -> dict[str, Any]:
        """The scenario keys that suit this source, for where the user gives none."""
        return {}

    @abstractmethod
    def blocks(self, start: int, size: int, runs: range, *, measured: bool = False) -> Iterator[Block]:
        """Steps from `start` on, at most `size` at a time; with `measured`, also d as a sensor would see it."""

    @abstractmethod
    def step_bounds(self) -> Array:
        """For each node the paper's bound on the step size, 2 / λ_max(E[UᴴU])."""

    def idle_block(self, first: int, size: int) -> Block:
        """What the nodes get after the data has ended, while they settle."""
        return Block(first, size)

    def initial(self, runs: range) -> Array:
        """The starting guesses: `(rows, width, runs, nodes)`."""
        return np.zeros((self.layout.rows, self.layout.width, len(runs), len(self.names)), self.layout.dtype)

    def noise_variance(self) -> Array:
        return np.ones(len(self.names))

    def membership(self) -> Array:
        """Which nodes are in each group: `(groups, nodes)`."""
        return np.zeros((0, len(self.names)), bool)

    def observer(self) -> Observer:
        return Observer()

    def annotate(self, result: Result) -> None:  # noqa: B027 (optional)
        """Say what the final estimates mean in this source's terms."""
