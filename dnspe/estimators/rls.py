"""Recursive least squares that reaches the centralized optimum by averaging information.

A node keeps its own normal equations [A | b], and eliminates its local block. That leaves a pair [H | h]
which speaks of the global parameters alone. Each round's increase goes into a running pair:

    [A | b] = λ [A | b] + Uᴴ [U | d] / σ²      λ: `tuning.forgetting`; σ²: `tuning.noise_variance`
    running = λ (running - pair before) + pair

The running pair is published and averaged. Then w = H⁻¹h, and ξ follows by back-substitution.
"""

import numpy as np

from dnspe.estimators.base import Estimator, Tuning
from dnspe.estimators.model import Array, Layout, Measurement

# A pivot that elimination has shrunk by this factor is rounding noise: its column adds nothing new.
_DEPENDENT = 1e-11


class RecursiveLeastSquares(Estimator):
    state_names = ("normal", "reduced", "running")
    reads = ("forgetting",)
    default_weights = "metropolis"
    takes_nearest = False
    settles = True

    def __init__(self, layout: Layout, tuning: Tuning, initial: Array) -> None:
        super().__init__(layout, tuning, initial)
        batch = initial.shape[2:]
        self.normal = np.zeros((layout.rows, layout.rows + layout.width, *batch), layout.dtype)
        self.reduced = self.normal.copy()  # After eliminating the local block.
        self.running = np.zeros((layout.n_global, layout.n_global + layout.width, *batch), layout.dtype)
        self._pair_columns = np.r_[: layout.n_global, layout.rows : layout.rows + layout.width]

    @property
    def published_size(self) -> int:
        return self.layout.n_global * (self.layout.n_global + self.layout.width)

    def publish(self, measurement: Measurement | None) -> Array:
        if measurement is not None:
            self._accumulate(measurement)
        return self.running.reshape(-1, *self.running.shape[2:])

    def combine(self, average: Array) -> None:
        self.running[...] = average.reshape(self.running.shape)

    def estimate(self) -> Array:
        n_global, rows = self.layout.n_global, self.layout.rows
        shared = _eliminate(self.running, range(n_global))[:, n_global:]
        local = self.reduced[n_global:]
        self.parameters[:n_global] = shared
        self.parameters[n_global:] = local[:, rows:] - np.einsum("lg...,gj...->lj...", local[:, :n_global], shared)
        return self.parameters

    def _accumulate(self, measurement: Measurement) -> None:
        n_global, forgetting = self.layout.n_global, self.tuning.forgetting
        weighted = measurement.regressors.conj() / self.tuning.noise_variance
        self.normal *= forgetting
        self.normal += np.einsum("es...,ec...->sc...", weighted, np.concatenate(measurement, axis=1))

        self.running -= self.reduced[:n_global, self._pair_columns]
        self.running *= forgetting
        self.reduced = _eliminate(self.normal, range(n_global, self.layout.rows))
        # What the local block explains in full must come out as zero, or neighbours take noise for news.
        informed = _diagonal(self.reduced)[:n_global] > _DEPENDENT * _diagonal(self.normal)[:n_global]
        if not informed.all():
            self.reduced[:n_global] *= informed[:, None]
            self.reduced[:n_global, :n_global] *= informed
        self.running += self.reduced[:n_global, self._pair_columns]


class LeastSquares(RecursiveLeastSquares):
    """The normal equations of all data so far: a fusion centre pools every node's pair in each round."""

    fused = True


def _diagonal(system: Array) -> Array:
    index = np.arange(len(system))
    diagonal: Array = system[index, index].real
    return diagonal


def _eliminate(system: Array, pivots: range) -> Array:
    """Gauss-Jordan steps on a batch of semidefinite systems `[A | b]`; what is undetermined becomes zero.

    LAPACK's solvers refuse a singular matrix, and `pinv` depends on the scale of the columns.
    """
    least = _DEPENDENT * _diagonal(system) + 1e-290
    system = system.copy()
    for index in pivots:
        pivot = system[index, index].real
        row = system[index] / np.where(pivot > least[index], pivot, np.inf)
        system -= system[:, index, None] * row
        system[index] = row
    return system
