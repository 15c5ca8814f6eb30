"""Some runs of the whole network, in arrays. This is what a worker computes."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from dnspe.errors import AlgorithmError
from dnspe.estimators.ensemble import FusedMember, Member, member_of
from dnspe.estimators.model import Array, Block, block_size
from dnspe.experiment.experiment import Experiment
from dnspe.experiment.recorder import Failure, Recorder

_BLOCK_BYTES = 2**23  # Of one algorithm's estimates. Drawing and recording a block cost the same for few steps.


class Batch:
    def __init__(self, experiment: Experiment, runs: range, most_runs: int) -> None:
        """Blocks are sized for `most_runs`, so that those of all batches end in the same rounds."""
        self.recorder = Recorder(experiment, runs)
        self._recipe = recipe = experiment.recipe
        initial = experiment.source.initial(runs)
        self._members = [
            FusedMember(kind(recipe.layout, recipe.variant(index).tuning, initial), experiment.membership)
            if kind.fused
            else member_of(recipe, index, kind, initial, runs)
            for index, kind in enumerate(experiment.kinds)
        ]
        step_bytes = initial[:, :, 0].nbytes * experiment.source.form.equations * most_runs
        self._size = block_size(_BLOCK_BYTES / step_bytes, recipe.repeats)
        self._needs_measured = any(kind.takes_measured for kind in experiment.kinds)
        self._blocks: Iterator[Block] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_blocks": None}  # An iterator cannot travel; the source seeks instead.

    def advance(self, until: int) -> "Batch":
        recorder, everyone = self.recorder, self.recorder.present
        # Once glibc has freed this much, it stops returning each round's temporaries to the system page by page.
        # This may be the user's own process, whose allocator is not ours to set.
        np.empty(30 * 2**20, np.uint8)
        self._blocks = self._blocks or recorder.schedule.blocks(self._size, measured=self._needs_measured)
        with np.errstate(over="ignore", invalid="ignore"):  # The recorder reports divergence.
            while recorder.step < until and not recorder.done:
                block = next(self._blocks)
                wanted, repeats = recorder.wanted(block), self._recipe.repeats
                delivered = [self._recipe.delivered(r + 1) for r in range(block.first * repeats, block.end * repeats)]
                try:
                    recorder.add(block, [self._run(m, block, wanted, delivered) for m in self._members], everyone)
                except AlgorithmError as error:
                    recorder.failure = Failure("failed", str(error))
        return self

    def _run(self, member: Member, block: Block, wanted: Array, delivered: list[Array | None]) -> Array:
        estimator, repeats = member.estimator, self._recipe.repeats
        rounds = enumerate(delivered, block.first * repeats + 1)
        estimates = np.empty((len(wanted), *estimator.parameters.shape), estimator.parameters.dtype)
        slots = dict(zip(wanted.tolist(), estimates, strict=True))
        measurements = block.measurements(estimator.parameters.shape[2:], measured=estimator.takes_measured)
        for index, measurement in enumerate(measurements):
            for round_, present in islice(rounds, repeats):
                member.round = round_
                try:
                    member.absorb(member.publish(measurement), present)
                except AlgorithmError as error:
                    raise error.in_round(round_) from None
            if index in slots:
                slots[index][...] = estimator.estimate()
        return estimates
