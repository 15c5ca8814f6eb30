"""The algorithms of a run, side by side on some nodes: one in a node's process, all in the simulator."""

from dataclasses import dataclass, replace

import numpy as np

from dnspe.estimators import ALGORITHMS
from dnspe.estimators.base import Tuning
from dnspe.estimators.combination import Combiner, Links, RelativeVariance
from dnspe.estimators.model import Array, Layout


@dataclass(frozen=True)
class Recipe:
    """All that the nodes need to learn, and nothing of the truth."""

    algorithms: list[str]
    layout: Layout
    tuning: Tuning
    links: Links
    weights: list[Array]  # For each algorithm (1 + groups, links): the global rows' weights, then each group's.
    adaptive: bool
    loss: float
    seed: int
    repeats: int  # Rounds for which each measurement is held.

    def for_node(self, node: int) -> "Recipe":
        mine, only = self.links.receivers == node, slice(node, node + 1)
        tuning = replace(
            self.tuning, step_size=self.tuning.step_size[only], noise_variance=self.tuning.noise_variance[only]
        )
        links = Links(self.links.receivers[mine], self.links.senders[mine])
        return replace(self, tuning=tuning, links=links, weights=[table[:, mine] for table in self.weights])

    def delivered(self, round_: int) -> Array | None:
        """Which links the scenario's loss spares in this round, counted from 1; None stands for all."""
        return self.links.delivered(self.seed, round_, self.loss) if self.loss else None


class Member:
    """One algorithm, with the averaging that goes with it."""

    def __init__(self, recipe: Recipe, index: int, initial: Array) -> None:
        kind, layout = ALGORITHMS[recipe.algorithms[index]], recipe.layout
        self.estimator = kind(layout, recipe.tuning, initial)
        self.size = self.estimator.published_size
        weights = recipe.weights[index]
        rule = RelativeVariance if recipe.adaptive and kind.takes_adaptive_weights else Combiner
        self._combiners = [rule(recipe.links, row) for row in weights]
        self._cuts = [row * layout.width for row in range(layout.n_global, layout.n_shared)]

    def absorb(self, vectors: Array, present: Array | None) -> None:
        """End the round with what the senders published, `(size, runs, senders)`."""
        if self.size and not self._cuts:
            vectors = self._combiners[0].average(vectors, present)
        elif self.size:
            parts = zip(self._combiners, np.split(vectors, self._cuts), strict=True)
            vectors = np.concatenate([combiner.average(part, present) for combiner, part in parts])
        self.estimator.combine(vectors)


class FusedMember(Member):
    """An algorithm at a fusion centre, which hears every node and loses no message."""

    def __init__(self, recipe: Recipe, index: int, initial: Array, membership: Array) -> None:
        super().__init__(recipe, index, initial)
        self._membership = membership  # (groups, nodes)

    def absorb(self, vectors: Array, present: Array | None) -> None:
        common, *groups = np.split(vectors, self._cuts)
        averages = [np.broadcast_to(common.mean(-1, keepdims=True), common.shape)]
        for part, members in zip(groups, self._membership, strict=True):
            averages.append(part[..., members].mean(-1, keepdims=True) * members)
        self.estimator.combine(np.concatenate(averages))
