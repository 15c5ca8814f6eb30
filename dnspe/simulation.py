"""The whole network in arrays, without sockets."""

import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np

from dnspe import diagnosis, theory
from dnspe.ensemble import FusedMember, Member
from dnspe.errors import InputError
from dnspe.experiment import Experiment
from dnspe.model import Array, Block, Measurement, block_size
from dnspe.recorder import Recorder
from dnspe.result import Result
from dnspe.scenario import Scenario
from dnspe.sources.base import Source
from dnspe.sources.spectrum import EPOCH
from dnspe.workers import executor_for

DEFAULT_RUNS = 50
_BATCH_NODES = 256  # Runs times nodes in one batch: enough to hide NumPy's overhead, few enough for the cache.
_BLOCK_BYTES = 2**21
_WORTH_A_POOL = 2_000_000  # Node-rounds, below which starting workers costs more than it saves.


class Batch:
    """Some runs of an experiment. The split depends on the scenario alone, so workers change no bit."""

    def __init__(self, experiment: Experiment, runs: range) -> None:
        self.recorder = Recorder(experiment, runs)
        self._recipe = recipe = experiment.recipe
        initial = experiment.source.initial(runs)
        self._members = [
            FusedMember(recipe, index, initial, experiment.membership) if kind.fused else Member(recipe, index, initial)
            for index, kind in enumerate(experiment.kinds)
        ]
        self._size = block_size(_BLOCK_BYTES / initial.nbytes, recipe.repeats)
        self._blocks: Iterator[Block] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_blocks": None}  # An iterator cannot travel; the source seeks instead.

    def advance(self, until: int) -> "Batch":
        recorder, everyone = self.recorder, self.recorder.present
        # Once glibc has freed this much, it stops returning each round's temporaries to the system page by page.
        np.empty(30 * 2**20, np.uint8)
        self._blocks = self._blocks or recorder.blocks(self._size)
        with np.errstate(over="ignore", invalid="ignore"):  # The recorder reports divergence.
            while recorder.step < until and not recorder.done:
                block = next(self._blocks)
                wanted, repeats = recorder.wanted(block), self._recipe.repeats
                delivered = [self._recipe.delivered(r + 1) for r in range(block.first * repeats, block.end * repeats)]
                measurements = block.measurements((len(recorder.runs), len(everyone)))
                recorder.add(block, [self._run(m, measurements, wanted, delivered) for m in self._members], everyone)
        return self

    def _run(
        self, member: Member, measurements: list[Measurement | None], wanted: Array, delivered: list[Array | None]
    ) -> Array:
        estimator, links = member.estimator, iter(delivered)
        estimates = np.empty((len(wanted), *estimator.parameters.shape), estimator.parameters.dtype)
        slots = dict(zip(wanted.tolist(), estimates, strict=True))
        for index, measurement in enumerate(measurements):
            for _ in range(self._recipe.repeats):
                member.absorb(estimator.publish(measurement), next(links))
            if index in slots:
                slots[index][...] = estimator.estimate()
        return estimates


def prepare(scenario: Scenario, source: Source | None = None) -> Experiment:
    experiment = Experiment(scenario, source, default_runs=DEFAULT_RUNS)
    if experiment.steps is None:
        raise InputError("A simulation cannot be endless. Give rounds a number, or use `dnspe run`.")
    if experiment.scenario.mode == "async":
        raise InputError("Async mode depends on real timing. Use `dnspe run`, or model it with --loss.")
    return experiment


def worth_a_pool(experiments: list[Experiment]) -> bool:
    work = sum(len(e.names) * e.runs * len(e.kinds) * (e.steps or 0) for e in experiments)
    return work > _WORTH_A_POOL and sum(len(_split(e)) for e in experiments) > 1


def _split(experiment: Experiment) -> list[range]:
    runs = experiment.runs
    count = -(-runs // max(1, _BATCH_NODES // len(experiment.names)))
    return [range(runs * index // count, runs * (index + 1) // count) for index in range(count)]


def run_simulation(
    experiment: Experiment,
    executor: Executor | None,
    progress: Callable[[int], None] = lambda steps: None,
    stopped: Callable[[], bool] = lambda: False,
) -> Result:
    """Advance all batches leg by leg, so that a stop finds them at the same round.

    Workers get whole epochs, since the source can seek to the start of one for free.
    """
    started = time.perf_counter()
    batches = [Batch(experiment, runs) for runs in _split(experiment)]
    leg = EPOCH if executor else max(1, min(EPOCH, 2**20 // (len(experiment.names) * experiment.runs)))
    first = batches[0].recorder
    while not stopped() and not any(batch.recorder.done for batch in batches):
        before = first.step
        until = before + leg
        if executor:
            batches = list(executor.map(Batch.advance, batches, [until] * len(batches)))
        else:
            for batch in batches:
                until = max(until, batch.advance(until).recorder.step)  # Blocks may end past the leg.
        first = batches[0].recorder
        progress(first.step - before)
    seconds = time.perf_counter() - started
    result = first.result([batch.recorder for batch in batches[1:]])
    result.seconds = seconds
    theory.annotate(experiment, result)
    return result


def simulate(scenario: Scenario | None = None, data: Source | None = None, *, workers: int | None = None) -> Result:
    """Run a scenario, by default the paper's, on its synthetic scene or on your own `Arrays`.

    Long experiments use all cores unless `workers` says otherwise; the result is the same.

    >>> simulate(Scenario(algorithms="rls", rounds=100, runs=2)).final("rls") < -35
    True
    """
    if not isinstance(scenario, Scenario | None) or not isinstance(data, Source | None):
        raise InputError(
            "simulate takes a Scenario(...) or load_scenario(path), and as data an Arrays(U, d, n_global)."
        )
    experiment = prepare(scenario or Scenario(), data)
    problems = diagnosis.problems(experiment)
    for problem in problems:
        warnings.warn(problem, stacklevel=2)
    with executor_for(workers if worth_a_pool([experiment]) else 1) as executor:
        result = run_simulation(experiment, executor)
    result.notes[:0] = problems
    if result.failure:
        warnings.warn(result.failure, stacklevel=2)
    return result
