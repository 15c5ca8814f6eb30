"""Weighted averages over neighbourhoods, for one node or for a whole network alike."""

from dataclasses import dataclass

import numpy as np

from dnspe.estimators.model import Array

_DENSE_ENTRIES = 128 * 128  # Up to here a matrix product beats gathering link by link.
_VARIANCE_MEMORY = 0.95


@dataclass(frozen=True)
class Links:
    """Who listens to whom, sorted by receiver and then by sender. Every receiver listens to itself."""

    receivers: Array
    senders: Array

    def starts(self) -> Array:
        """The first link of each receiver."""
        return np.flatnonzero(np.diff(self.receivers, prepend=-1))

    def edges(self) -> Array:
        """Each pair of neighbours once."""
        return np.column_stack([self.receivers, self.senders])[self.receivers < self.senders]

    def delivered(self, seed: int, round_: int, loss: float) -> Array:
        """Which links carry their message in this round.

        A hash (SplitMix64) of seed, round and link stands in for a random stream, so that a node, a
        restarted node and the simulator agree without having drawn the same numbers before.
        """
        salt = (seed * 0xD1342543DE82EF95 + round_ * 0x9E3779B97F4A7C15) % 2**64
        links = self.receivers.astype(np.uint64) << np.uint64(32) | self.senders.astype(np.uint64)
        bits = _mix(_mix(links) + np.uint64(salt))
        delivered: Array = (bits >= np.uint64(loss * 2**64)) | (self.receivers == self.senders)
        return delivered


def _mix(bits: Array) -> Array:
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    mixed: Array = bits ^ bits >> np.uint64(31)
    return mixed


class Combiner:
    """Fixed weights, one a link. Sums run in node order, so the order of arrival changes no bit."""

    _is_fixed = True

    def __init__(self, links: Links, weights: Array) -> None:
        self._weights = weights
        self._starts = links.starts()
        self._own = links.receivers == links.senders
        self._rows = np.unique(links.receivers, return_inverse=True)[1]
        self._columns = np.unique(links.senders, return_inverse=True)[1]
        self._shape = (int(self._columns.max()) + 1, len(self._starts))
        self._dense = self._shape[0] * self._shape[1] <= _DENSE_ENTRIES
        self._matrix = self._spread(weights) if self._dense else None

    def average(self, vectors: Array, present: Array | None) -> Array:
        """From `(size, runs, senders)` to `(size, runs, receivers)`, over the links that are present.

        For one run at one node, from `(size, senders)` to `(size,)`.
        """
        if vectors.ndim > 2:
            return self._batch_average(vectors, present)
        if present is None and self._is_fixed:
            average: Array = vectors.dot(self._weights)
            return average
        return self._batch_average(vectors[:, None], present)[:, 0, 0]

    def _batch_average(self, vectors: Array, present: Array | None) -> Array:
        weights = self._weights if present is None else self._normalised(self._weights * present)
        if not self._dense:
            return self._sum(vectors, weights)
        matrix = self._matrix if present is None else self._spread(weights)
        average: Array = vectors.reshape(-1, self._shape[0]) @ matrix
        return average.reshape(*vectors.shape[:2], self._shape[1])

    def _spread(self, weights: Array) -> Array:
        matrix = np.zeros(self._shape)
        matrix[self._columns, self._rows] = weights
        return matrix

    def _sum(self, vectors: Array, weights: Array) -> Array:
        # One parameter at a time, so that what is gathered stays in the cache in a large network.
        chunk = max(1, 2**16 // (vectors.shape[1] * len(self._columns)))
        pieces = [
            np.add.reduceat(vectors[at : at + chunk].take(self._columns, -1) * weights, self._starts, -1)
            for at in range(0, len(vectors), chunk)
        ]
        return np.concatenate(pieces)

    def _normalised(self, weights: Array) -> Array:
        """Divide by the sum of the weights that are present. A node with none keeps its own estimate."""
        total = np.add.reduceat(weights, self._starts, -1)[..., self._rows]
        normalised: Array = np.where(total > 0, weights / np.where(total > 0, total, 1), self._own)
        return normalised


class RelativeVariance(Combiner):
    """Weights learnt from the messages: a neighbour counts in inverse proportion to how far it jumps.

    γ²(k, j) = 0.95 γ²(k, j) + 0.05 ‖ψ(j) - φ(k)‖², with φ(k) the last average; c(k, j) ∝ 1 / γ²(k, j).
    """

    _is_fixed = False

    def __init__(self, links: Links, weights: Array) -> None:
        super().__init__(links, weights)
        self._variance = np.zeros(len(weights))
        self._last: Array | None = None

    def _batch_average(self, vectors: Array, present: Array | None) -> Array:
        if self._last is None:
            self._last = super()._batch_average(vectors, present)
            return self._last
        usable = self._weights > 0 if present is None else present & (self._weights > 0)
        jump = np.square(np.abs(vectors[..., self._columns] - self._last[..., self._rows])).sum(0)
        smoothed = _VARIANCE_MEMORY * self._variance + (1 - _VARIANCE_MEMORY) * jump
        self._variance = np.where(usable, np.where(self._variance > 0, smoothed, jump), self._variance)
        self._last = self._sum(vectors, self._normalised(usable / (self._variance + 1e-200)))
        return self._last
