"""A few rounds of a user's algorithm before the run, to catch what would else go wrong in silence."""

from dataclasses import replace
from itertools import product

import numpy as np

from dnspe.errors import AlgorithmError
from dnspe.estimators import own_state
from dnspe.estimators.model import Array, Block, Measurement
from dnspe.estimators.own import Own
from dnspe.estimators.recipe import Recipe
from dnspe.experiment.source import Source

_ROUNDS, _NODES, _RUNS = 3, 3, 2
_ALIKE = 1e-7  # Relative to the largest estimate.


def probe(kind: type[Own], recipe: Recipe, index: int, source: Source, runs: int) -> list[str]:
    """Refuses an algorithm whose answer depends on which nodes share a call. Gives what else would mislead."""
    some = range(min(runs, _RUNS))
    trial = _Trial(kind, recipe, index, next(source.blocks(0, _ROUNDS, some, measured=True)), source.initial(some))
    nodes = min(len(source.names), _NODES)
    everyone = (slice(None), slice(nodes))
    with np.errstate(all="ignore"):
        together, attributes = trial.run(*everyone)
        cautions = [
            f"keeps self.{name}, which is not made of arrays, numbers, lists and dicts, and will not survive a restart."
            for name in sorted(attributes.keys() - own_state.stored(attributes).keys())
        ]
        if not _alike(together, trial.run(*everyone)[0]).all():
            return [*cautions, "draws random numbers, or keeps state outside `self`, so no two runs will agree."]
        for run, node in product(some, range(nodes)):
            only = slice(run, run + 1), slice(node, node + 1)
            if not (alike := _alike(together[..., only[0], only[1]], trial.run(*only)[0])).all():
                raise AlgorithmError(
                    f"{kind.place('combine' if alike.argmin() % 2 else 'adapt')}: its answer for one "
                    "node depends on the others in the same call. Give every sum, mean and norm its axis, counted "
                    "from the end, as in np.linalg.norm(w, axis=-1, keepdims=True)."
                )
    return cautions


class _Trial:
    def __init__(self, kind: type[Own], recipe: Recipe, index: int, block: Block, initial: Array) -> None:
        self._kind = kind
        self._layout = recipe.layout
        self._tuning = recipe.variant(index).tuning
        self._initial = initial
        self._measurements = block.measurements(initial.shape[2:], measured=True)
        self._neighbourhood = int((recipe.links.receivers == 0).sum())

    def run(self, runs: slice, nodes: slice) -> tuple[Array, dict[str, object]]:
        """The estimates after each half of each round, and what the algorithm has stored in the end."""
        step_sizes = np.full_like(self._tuning.step_size[nodes], self._tuning.step_size[0])
        estimator = self._kind(
            self._layout, replace(self._tuning, step_size=step_sizes), self._initial[..., runs, nodes]
        )
        halves = []
        for measurement in filter(None, self._measurements):
            psi = estimator.publish(Measurement(*(array[..., runs, nodes] for array in measurement)))
            halves.append(estimator.estimate().copy())
            if estimator.hears_each:
                self._combine(estimator, psi)
            halves.append(estimator.estimate().copy())
        return np.array(halves), vars(estimator.cohorts[0].instance)

    def _combine(self, estimator: Own, psi: Array) -> None:
        """With neighbours that are made up from each node's own vector."""
        size, (length, runs, nodes) = self._neighbourhood, psi.shape
        heard = psi[..., None] * np.sqrt(1 + np.arange(size) / size)
        links = np.arange(nodes * size).reshape(nodes, size)
        estimator.combine_each(
            heard.reshape(length, runs, -1), np.full((runs, links.size), 1 / size), links.__getitem__
        )


def _alike(one: Array, other: Array) -> Array:
    """For each half of a round."""
    close = np.isclose(one, other, rtol=0, atol=_ALIKE * np.abs(one[np.isfinite(one)]).max(initial=0), equal_nan=True)
    return np.asarray(close.reshape(len(one), -1).all(1))
