"""Some runs of the whole network, in arrays. This is what a worker computes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dnspe.estimators.ensemble import FusedMember, Member
from dnspe.estimators.model import Array, Block, Measurement, block_size
from dnspe.experiment.experiment import Experiment
from dnspe.experiment.recorder import Recorder

_BLOCK_BYTES = 2**21


class Batch:
    def __init__(self, experiment: Experiment, runs: range, most_runs: int) -> None:
        """Blocks are sized for `most_runs`, so that those of all batches end in the same rounds."""
        self.recorder = Recorder(experiment, runs)
        self._recipe = recipe = experiment.recipe
        initial = experiment.source.initial(runs)
        self._members = [
            FusedMember(recipe, index, initial, experiment.membership) if kind.fused else Member(recipe, index, initial)
            for index, kind in enumerate(experiment.kinds)
        ]
        self._size = block_size(_BLOCK_BYTES / (initial[:, :, 0].nbytes * most_runs), recipe.repeats)
        self._blocks: Iterator[Block] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_blocks": None}  # An iterator cannot travel; the source seeks instead.

    def advance(self, until: int) -> "Batch":
        recorder, everyone = self.recorder, self.recorder.present
        # Once glibc has freed this much, it stops returning each round's temporaries to the system page by page.
        np.empty(30 * 2**20, np.uint8)
        self._blocks = self._blocks or recorder.schedule.blocks(self._size)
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
