"""Predicted learning curves of ATC, CTA and no cooperation on the synthetic scene.

In the eigenbasis of BᵀB the error splits into one problem for each eigenvalue λ, over all nodes' rows.
With R = E[p pᵀ] and C the combination, its second moment follows

    K' = F K Fᵀ + D(K),      F = C (I - μλR) for ATC, and (I - μλR) C for CTA

where D holds the noise, μ²λσ²R, and the fourth moments of the gains. D changes slowly, so the recursion
is taken in strides that grow with the round, each with D extrapolated to its middle.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from dnspe.estimators.model import Array
from dnspe.experiment.experiment import Experiment
from dnspe.results.result import Result, decibels
from dnspe.scenes.spectrum import SyntheticSpectrum

COVERED = ("atc", "cta", "noncooperative")
_MAX_WORK = 16 * 75**3  # Bases times (nodes × rows)³, times the stretches between changes.
_STRIDES_PER_DOUBLING = 8
_HORIZON = 2**32


@dataclass(frozen=True)
class Prediction:
    rounds: Array
    curves: dict[str, Array]  # MSD in dB by part; the last point is the steady state, if it was asked for.
    stable: bool

    def at(self, rounds: Array, part: str) -> Array:
        level: Array = np.interp(rounds, self.rounds, self.curves[part])
        return level


def obstacle(experiment: Experiment) -> str | None:
    """Why there is no prediction for this experiment, if so."""
    scenario, layout = experiment.scenario, experiment.layout
    if not isinstance(experiment.source, SyntheticSpectrum):
        return "it covers only the synthetic scene"
    if not set(scenario.algorithms) & set(COVERED):
        return f"it covers only {', '.join(COVERED)}"
    if (
        experiment.uses_graph
        and len(experiment.names) > 1
        and (scenario.loss or scenario.mode == "async" or experiment.recipe.adaptive)
    ):
        return "it assumes fixed weights, which loss, async mode and adaptive weights are not"
    work = layout.width * (scenario.nodes * layout.rows) ** 3 * (1 + len(scenario.spectrum.changes))
    if work > _MAX_WORK or layout.rows > 8:
        return "it would be slow for a scene of this size"
    return None


def predictions(experiment: Experiment, until: int | None = None) -> dict[str, Prediction]:
    """Each covered algorithm's curves up to a round, or else up to the steady state."""
    source = experiment.source
    if obstacle(experiment) or not isinstance(source, SyntheticSpectrum):
        return {}
    names = [name for name in experiment.algorithms if name in COVERED]
    with np.errstate(over="ignore", invalid="ignore"):
        return {name: _Recursion(experiment, source, name).predict(until) for name in names}


def annotate(experiment: Experiment, result: Result, known: dict[str, Prediction] | None = None) -> None:
    """Put the predicted curves into a result, or a note on why there are none."""
    if known is None:
        known = predictions(experiment, result.rounds)
    for name, prediction in known.items():
        if prediction.stable:
            result.theory[name] = {part: prediction.at(result.curve_rounds, part) for part in prediction.curves}
    reason = obstacle(experiment)
    if reason and isinstance(experiment.source, SyntheticSpectrum) and set(result.curves) & set(COVERED):
        result.notes.append(f"The theory is left out: {reason}.")


def fourth_moments(source: SyntheticSpectrum) -> Array:
    """E[p ⊗ p ⊗ p ⊗ p] of each node, as `(nodes, rows², rows²)`. Different gains fade independently."""
    rows = source.layout.rows
    fading = [
        np.prod([source.gain_moment(indices.count(row)) for row in set(indices)])
        for indices in product(range(rows), repeat=4)
    ]
    pairs = np.einsum("an,bn->nab", source.gains, source.gains).reshape(-1, rows * rows)
    moments: Array = pairs[:, :, None] * pairs[:, None] * np.reshape(fading, (rows * rows, -1))
    return moments


class _Recursion:
    def __init__(self, experiment: Experiment, source: SyntheticSpectrum, algorithm: str) -> None:
        self._source, self._membership = source, experiment.membership
        self._nodes, self._rows = nodes, rows = len(source.names), source.layout.rows
        eigenvalues, self._modes = np.linalg.eigh(source.basis.T @ source.basis)
        step_size, correlation = experiment.step_sizes, source.gain_correlation()
        pace = np.maximum(eigenvalues, 0)[:, None, None, None] * step_size[:, None, None]  # μλ: (modes, nodes, 1, 1)
        self._noise = pace * (step_size * source.noise**2)[:, None, None] * correlation
        squared = np.einsum("nac,nbd->nabcd", correlation, correlation).reshape(nodes, rows * rows, -1)
        self._scatter = pace**2 * (fourth_moments(source) - squared)

        combine: Array = np.zeros((nodes, rows, nodes, rows))
        combine[np.arange(nodes), :, np.arange(nodes)] = np.eye(rows)
        if algorithm != "noncooperative":
            links, layout = experiment.links, source.layout
            weights = experiment.recipe.weights[experiment.algorithms.index(algorithm)]
            for row in range(layout.n_shared):
                combine[links.receivers, row, links.senders, row] = weights[max(0, row - layout.n_global + 1)]
        combine = combine.reshape(nodes * rows, -1)
        adapt = self._block_diagonal(np.eye(rows) - pace * correlation)
        self._before = combine if algorithm == "cta" else None
        self._after = combine if algorithm == "atc" else None
        self._powers = [adapt @ combine if algorithm == "cta" else combine @ adapt]  # F, F², F⁴ ...

    def _block_diagonal(self, blocks: Array) -> Array:
        full = np.zeros((len(blocks), self._nodes, self._rows, self._nodes, self._rows))
        np.einsum("mnanb->mnab", full)[...] = blocks
        return full.reshape(len(blocks), self._nodes * self._rows, -1)

    def _drive(self, moment: Array) -> Array:
        moment = _sandwich(self._before, moment).reshape(-1, self._nodes, self._rows, self._nodes, self._rows)
        own = np.einsum("mnanb->mnab", moment).reshape(*self._scatter.shape[:3], 1)
        blocks = (self._scatter @ own).reshape(self._noise.shape) + self._noise
        return _sandwich(self._after, self._block_diagonal(blocks))

    def _accumulated(self, drive: Array, doublings: int) -> Array:
        """The sum of Fⁱ D Fⁱᵀ over a stride."""
        for power in self._powers[:doublings]:
            drive = drive + _sandwich(power, drive)
        return drive

    def _truth(self, round_: int) -> Array:
        truth: Array = np.einsum("jm,sjn->mns", self._modes, self._source.truth(round_)[:, :, 0])
        return truth.reshape(len(truth), -1, 1)

    def _march(self, until: int) -> Iterator[tuple[int, Array]]:
        source, changes = self._source, {change.round for change in self._source.settings.changes}
        mean = self._truth(1)
        guessed = np.ones((self._rows, self._nodes))
        guessed[source.layout.n_global : -1] = self._membership
        moment = mean * mean.mT + np.diag(guessed.T.ravel()) * source.settings.guess_std**2
        round_ = since = 0
        last_drive, last_stride = moment, 1  # The first strides are single rounds, which do not use these.
        while round_ < until:
            if round_ and round_ + 1 in changes:
                jump = self._truth(round_ + 1) - self._truth(round_)
                moment = moment + jump * mean.mT + mean * jump.mT + jump * jump.mT
                mean, since = mean + jump, round_
            room = min([until, *(change - 1 for change in changes if change - 1 > round_)]) - round_
            doublings = max(1, min(room, (round_ - since) // _STRIDES_PER_DOUBLING)).bit_length() - 1
            while len(self._powers) <= doublings:
                self._powers.append(self._powers[-1] @ self._powers[-1])
            drive = middle = self._drive(moment)
            if doublings:
                middle = drive + (drive - last_drive) * ((2**doublings - 1) / 2 / last_stride)
            moment = _sandwich(self._powers[doublings], moment) + self._accumulated(middle, doublings)
            last_drive, last_stride = drive, 2**doublings
            mean, round_ = self._powers[doublings] @ mean, round_ + 2**doublings
            yield round_, np.einsum("mii->i", moment).reshape(self._nodes, self._rows).sum(0)

    def predict(self, until: int | None) -> Prediction:
        parts = self._source.layout.parts
        counts = np.array([self._nodes, self._nodes, *self._membership.sum(1)])
        last_change = max((change.round for change in self._source.settings.changes), default=0)
        rounds: list[int] = []
        powers: list[Array] = []
        stable = True
        for round_, energy in self._march(_HORIZON if until is None else max(until, 1)):
            rounds.append(round_)
            powers.append(np.array([energy[rows].sum() for rows in parts.values()]) / counts)
            stable = bool(np.abs(powers[-1]).max() < 1e12 * self._source.parameter_size() ** 2)
            # Slow modes look flat at first, so ask for a long flat stretch that lies below the start.
            earlier = powers[max(0, len(powers) - 1 - _STRIDES_PER_DOUBLING)]
            flat = round_ > 2 * last_change + 100 and np.allclose(powers[-1], earlier, rtol=1e-3, atol=1e-20)
            if not stable or (flat and until is None and (powers[-1] < 0.9 * powers[0]).all()):
                break
        return Prediction(np.array(rounds), dict(zip(parts, decibels(np.array(powers)).T, strict=True)), stable)


def _sandwich(outer: Array | None, inner: Array) -> Array:
    product: Array = inner if outer is None else outer @ inner @ np.ascontiguousarray(outer.mT)
    return product
