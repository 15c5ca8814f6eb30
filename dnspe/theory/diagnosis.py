"""What can be said of an experiment before it runs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dnspe.estimators.model import Array
from dnspe.experiment.experiment import Experiment
from dnspe.experiment.unused import unused_settings
from dnspe.scenes.spectrum import SyntheticSpectrum
from dnspe.theory import curves as theory

_MAX_MIXING_NODES = 1_000


@dataclass(frozen=True)
class Outlook:
    """What the theory expects of one algorithm, by part."""

    at_end: dict[str, float]
    steady: dict[str, float]
    rounds_to_steady: dict[str, int]  # Until the MSD stays within 1 dB of its steady state.


class Remarks(NamedTuple):
    problems: list[str]  # They would spoil the result.
    notes: list[str]  # They would not.


def remarks(experiment: Experiment, *, over_sockets: bool) -> Remarks:
    return Remarks(problems(experiment), unused_settings(experiment, over_sockets=over_sockets))


def problems(experiment: Experiment) -> list[str]:
    """What would spoil the result, each with its cure."""
    found = [identifiability(experiment), instability(experiment)]
    scenario = experiment.scenario
    for name, kind, weights in zip(scenario.algorithms, experiment.kinds, experiment.recipe.weights, strict=True):
        if experiment.recipe.adaptive and not kind.takes_adaptive_weights and not kind.fused:
            found.append(f"{name} cannot use relative-variance weights, and keeps {kind.default_weights} ones.")
        if name == "rls" and not np.allclose(np.bincount(experiment.links.senders, weights[0]), 1):
            found.append(
                "With these weights rls counts some nodes more than others, and misses the pooled "
                'least-squares answer. Use weights = "metropolis".'
            )
        if caution := experiment.source.caution(kind):
            found.append(f"{name} {caution}")
    return [problem for problem in found if problem]


def identifiability(experiment: Experiment) -> str | None:
    source = experiment.source
    if not isinstance(source, SyntheticSpectrum):
        return None
    if source.settings.fading == "none":
        return (
            "Global cannot be told from local: with constant gains a node sees only one fixed sum of them. "
            'Let the gains vary (spectrum.fading = "rayleigh"); for real receivers use `dnspe sweeps`, '
            "which takes what most sensors hear as common."
        )
    if not source.gains.any():
        return "Nothing can be learnt, because every gain is zero. Raise spectrum.gain_range."
    if source.rank < source.layout.width:
        return (
            f"The channels can tell only {source.rank} of the {source.layout.width} bases apart. "
            "Use more channels, or fewer or narrower bases."
        )
    return None


def mean_square_bounds(experiment: Experiment) -> Array | None:
    """For each node on its own, the step size from which the error's variance grows without limit."""
    source = experiment.source
    if not isinstance(source, SyntheticSpectrum) or len(source.names) * source.layout.rows**4 > 10**7:
        return None
    correlation, eye = source.gain_correlation(), np.eye(source.layout.rows)
    decay = np.kron(correlation, eye) + np.kron(eye, correlation) + 1e-12 * np.kron(eye, eye)
    growth = np.linalg.eigvals(np.linalg.solve(decay, theory.fourth_moments(source))).real.max(1)
    bounds: Array = 1 / np.maximum(growth * np.linalg.norm(source.basis, 2) ** 2, 1e-300)
    return bounds


def instability(experiment: Experiment) -> str | None:
    if not any(kind.can_diverge for kind in experiment.kinds):
        return None
    step_size, bounds, meaning = (experiment.step_sizes, experiment.source.step_bounds(), "in the mean")
    if (step_size < bounds / 20).all():  # Far below where the costlier bound could lie.
        return None
    tighter = mean_square_bounds(experiment)
    if tighter is not None:
        bounds, meaning = tighter, "in the mean square"
    node = int(np.argmax(step_size / bounds))
    if step_size[node] < bounds[node]:
        return None
    return (
        f"The step size {step_size[node]:g} is above the bound for stability {meaning} at "
        f"{experiment.names[node]}, {bounds[node]:.3g}, so the run may diverge. Try --step-size {bounds.min() / 4:.1g}."
    )


def mixing(experiment: Experiment) -> tuple[float, float] | None:
    """The second-largest eigenvalue modulus of the weights, and the rounds in which disagreement falls tenfold."""
    nodes, links = len(experiment.names), experiment.links
    if nodes > _MAX_MIXING_NODES:
        return None
    matrix = np.zeros((nodes + 1, nodes + 1))  # The spare row gives a single node a second eigenvalue.
    matrix[links.receivers, links.senders] = experiment.recipe.weights[0][0]
    second = float(np.sort(np.abs(np.linalg.eigvals(matrix)))[-2])
    return second, math.inf if second > 1 - 1e-12 else max(1.0, -1 / math.log10(max(second, 1e-9)))


def outlooks(experiment: Experiment) -> dict[str, Outlook | None]:
    """None stands for an algorithm that is predicted to diverge."""
    found: dict[str, Outlook | None] = {}
    for name, prediction in theory.predictions(experiment).items():
        curves, end = prediction.curves, np.array(experiment.steps or prediction.rounds[-1])
        away = {part: np.flatnonzero(np.abs(curve - curve[-1]) > 1) for part, curve in curves.items()}
        outlook = Outlook(
            {part: float(prediction.at(end, part)) for part in curves},
            {part: float(curve[-1]) for part, curve in curves.items()},
            {part: int(prediction.rounds[points.max(initial=-1) + 1]) for part, points in away.items()},
        )
        found[name] = outlook if prediction.stable else None
    return found
