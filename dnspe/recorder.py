"""From the nodes' estimates to learning curves, and the verdict on when a run is over."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dnspe.experiment import Experiment
from dnspe.model import Array, Block, for_runs
from dnspe.result import Result, decibels

_RUNAWAY = 1e6  # Times the source's scale.


def on_curve(steps: Array) -> Array:
    """Every step to 10,000, every 10th to 100,000, and so on: memory grows only with the logarithm."""
    stride = 10 ** np.maximum(np.ceil(np.log10(steps)).astype(int) - 4, 0)
    kept: Array = steps % stride == 0
    return kept


class Recorder:
    """Takes each block's estimates in order, for some of an experiment's runs."""

    def __init__(self, experiment: Experiment, runs: range) -> None:
        self.experiment, self.runs = experiment, runs
        source = experiment.source
        self._parts = {name: rows for name, rows in source.layout.parts.items() if rows.stop > rows.start}
        self._curves = list(self._parts) if source.has_truth else ["residual", "disagreement"]
        self.observer = source.observer()
        self.step = 0  # Steps taken, settling included.
        self.data_end = experiment.steps
        self.settled = source.repeatable or not any(kind.settles for kind in experiment.kinds)
        self.failure: str | None = None
        self.present = np.ones(len(experiment.names), bool)
        self.final = np.repeat(source.initial(runs[:1])[None, :, :, 0], len(experiment.kinds), axis=0)
        self._truth: Array | None = None
        # A row is: step, nodes counted, then each algorithm's curves as powers, summed over the runs.
        self._history = np.empty((1024, 2 + len(experiment.kinds) * len(self._curves)))
        self._length = 0
        self._latest = self._history[:0]

    @property
    def settling_rounds(self) -> int:
        return 0 if self.data_end is None else max(0, self.step - self.data_end) * self.experiment.source.repeats

    @property
    def done(self) -> bool:
        ended = self.data_end is not None and self.step >= self.data_end
        return self.failure is not None or (
            ended and (self.settled or self.settling_rounds >= self.experiment.source.patience)
        )

    def finish(self) -> None:
        """The nodes' own input has ended."""
        self.data_end, self.settled = self.step, True

    def blocks(self, size: int, *, measured: bool = False) -> Iterator[Block]:
        """The blocks that are still to come; after recorded data, idle ones for as long as it takes to settle."""
        source, step = self.experiment.source, self.step
        if self.data_end is None or step < self.data_end:
            for block in source.blocks(step, size, self.runs, measured=measured):
                step = block.end if self.data_end is None else min(block.end, self.data_end)
                yield replace(block, count=step - block.first)
                if step == self.data_end:
                    break
            self.data_end = step  # A source may know only the most steps that it could have.
        while not self.settled:
            block = source.idle_block(step, size)
            step = block.end
            yield block

    def wanted(self, block: Block) -> Array:
        """The indices within a block of the steps whose estimates are needed."""
        wanted = on_curve(np.arange(block.first + 1, block.end + 1)) | self.observer.every_step
        wanted[:-1] &= self.data_end is None or block.first < self.data_end
        wanted[-1] = True
        return np.flatnonzero(wanted)

    def add(self, block: Block, estimates: Sequence[Array], present: Array) -> None:
        """Take each algorithm's `(wanted steps, rows, width, runs, nodes)`, of which `present` nodes count."""
        self.step = block.end
        if not present.any():
            return
        self.present = present
        if self.data_end is not None and block.first >= self.data_end:
            self._settle(block, estimates)
            return
        wanted = self.wanted(block)
        steps = block.first + 1 + wanted
        self._truth = block.truth
        columns = [steps, np.full(len(steps), present.sum())]
        for index, estimate in enumerate(estimates):
            columns += self._measure(block, wanted, estimate)
            np.copyto(self.final[index], estimate[-1, :, :, 0], where=bool(present.all()) or present)
        rows = np.column_stack(columns)
        rows = rows[: self._until_divergence(rows, estimates)]
        self._append(rows[on_curve(rows[:, 0].astype(int))])
        self._latest = rows[-1:]
        if self.failure is None:
            self.observer.observe(block, estimates[0][:, :, :, 0], present)

    def _append(self, rows: Array) -> None:
        if self._length + len(rows) > len(self._history):
            self._history = np.resize(self._history, (2 * (self._length + len(rows)), rows.shape[1]))
        self._history[self._length : self._length + len(rows)] = rows
        self._length += len(rows)

    def _measure(self, block: Block, wanted: Array, estimates: Array) -> list[Array]:
        present = self.present
        only = slice(None) if present.all() else present
        estimates = estimates[..., only]
        if block.truth is not None:
            truth = for_runs(block.truth[..., only], len(self.runs))
            counts = [present.sum()] * len(self._parts)
            if self.experiment.membership.size:  # Others hold zeros in a group's rows, and do not count.
                counts[2:] = [members[present].sum() or np.nan for members in self.experiment.membership]
            # A few steps at a time, so that their errors stay in the cache.
            errors = (
                steps - truth for steps in np.array_split(estimates, min(len(estimates), 1 + estimates.size // 2**15))
            )
            energies = np.hstack([[_energy(error[:, rows]) for rows in self._parts.values()] for error in errors])
            return [energy / count for energy, count in zip(energies, counts, strict=True)]
        shared = estimates[:, self._parts["global"]]
        if self.experiment.source.has_gaps:  # ξ takes up whatever is left, so it is the residual itself.
            residual = estimates[:, self._parts["local"]]
        else:
            assert block.regressors is not None and block.targets is not None
            fitted = np.einsum("tesrn,tsjrn->tejrn", block.regressors[wanted][..., only], estimates)
            residual = block.targets[wanted][..., only] - fitted
        return [_energy(residual) / residual[0].size, _energy(shared - shared.mean(-1, keepdims=True)) / present.sum()]

    def _until_divergence(self, rows: Array, estimates: Sequence[Array]) -> int:
        """How many rows to keep. Divergence grows, so only a block's last step is looked at first."""
        experiment = self.experiment
        limit, found = _RUNAWAY * experiment.source.scale, []
        for index, estimate in enumerate(estimates):
            if experiment.kinds[index].can_diverge and not np.abs(estimate[-1]).max() < limit:
                size = np.nan_to_num(np.abs(estimate), nan=np.inf).max(axis=(1, 2, 3))
                row = int((size >= limit).any(1).argmax())
                found.append((row, index, int(size[row].argmax())))
        if not found:
            return len(rows)
        row, index, node = min(found)
        self.step = int(rows[row, 0])
        for final, estimate in zip(self.final, estimates, strict=True):
            final[..., self.present] = estimate[row, :, :, 0][..., self.present]
        bound, step_size = experiment.source.step_bounds()[node], experiment.recipe.tuning.step_size[node]
        self.failure = (
            f"{experiment.scenario.algorithms[index]} diverged at {experiment.names[node]} in round "
            f"{self.step * experiment.source.repeats}. Its step size is {step_size:g}, and the step-size bound "
            f"there, 2/λ_max, is {bound:.3g}. That bound holds only in the mean: try "
            f"--step-size {min(bound, step_size) / 10:.1g}, or --algorithm rls, which needs none."
        )
        return row + 1

    def _settle(self, block: Block, estimates: Sequence[Array]) -> None:
        """Only algorithms that settle are touched: an LMS answer is the one after its last measurement."""
        source, present = self.experiment.source, self.present
        self.settled, self._latest = True, self._latest.copy()
        for index, estimate in enumerate(estimates):
            if not self.experiment.kinds[index].settles:
                continue
            new = estimate[-1, :, :, 0][..., present]
            shared, before = (new[self._parts["global"]], self.final[index][self._parts["global"]][..., present])
            unrest = np.abs(shared - before)
            if block.targets is None:  # Nothing pulls the nodes apart any more, so they must also agree.
                unrest += np.abs(shared - shared.mean(-1, keepdims=True))
            sizes = np.abs(shared).max(axis=(1, 2), keepdims=True)
            self.settled &= bool((unrest <= source.tolerance * (sizes + 1e-3 * sizes.max())).all())
            self.final[index][..., present] = new
            last = self._latest[:, 2 + index * len(self._curves) :][:, : len(self._curves)]
            if self._truth is not None:
                last[:] = np.transpose(self._measure(replace(block, truth=self._truth), np.zeros(1, int), estimate))
            else:
                last[:, 1] = _energy((shared - shared.mean(-1, keepdims=True))[None]) / present.sum()
        self.observer.settle(estimates[0][-1, :, :, 0])

    def rows(self) -> Array:
        kept = self._history[: self._length]
        return np.concatenate([kept[kept[:, 0] < self._latest[:, 0].min(initial=np.inf)], self._latest])

    def result(self, others: Sequence["Recorder"] = ()) -> Result:
        """The outcome so far. `others` hold the further runs, in order."""
        experiment, source = self.experiment, self.experiment.source
        first_to_stop = min([self, *others], key=lambda recorder: (recorder.step, recorder.failure is None))
        tables = [recorder.rows() for recorder in (self, *others)]
        steps = tables[0][:, 0]
        for table in tables[1:]:
            steps = np.intersect1d(steps, table[:, 0])
        tables = [table[np.isin(table[:, 0], steps)] for table in tables]
        powers = np.sum([table[:, 2:] for table in tables], axis=0) / experiment.runs
        levels = decibels(powers).T.reshape(len(experiment.kinds), len(self._curves), len(steps))
        algorithms, nodes = experiment.scenario.algorithms, len(experiment.names)
        result = Result(
            scenario=experiment.scenario.model_dump(mode="json"),
            status="diverged" if first_to_stop.failure else "complete" if self.done else "interrupted",
            rounds=first_to_stop.step * source.repeats - self.settling_rounds,
            seconds=0.0,
            nodes=[{"name": name, "host": None, "pid": None} for name in experiment.names],
            edges=experiment.links.edges(),
            curve_rounds=steps.astype(int) * source.repeats,
            curve_nodes=tables[0][:, 1].astype(int),
            msd_nodes=np.flatnonzero(self.present),
            curves={
                name: dict(zip(self._curves, own, strict=True)) for name, own in zip(algorithms, levels, strict=True)
            },
            estimates={
                name: {part: final[at].reshape(-1, nodes).T.copy() for part, at in source.layout.parts.items()}
                for name, final in zip(algorithms, self.final, strict=True)
            },
            failure=first_to_stop.failure,
            settling_rounds=self.settling_rounds,
        )
        if self.done and not self.settled and self.failure is None:
            result.notes.append(
                f"The nodes had not settled after {self.settling_rounds:,} further rounds. "
                "A graph with more edges mixes faster."
            )
        if result.failure is None:
            source.annotate(result)
            self.observer.annotate(result)
        return result

    def state(self) -> dict[str, Any]:
        return {
            "step": self.step,
            "data_end": self.data_end,
            "present": self.present,
            "final": self.final,
            "history": self._history[: self._length],
            "latest": self._latest,
            "observer": self.observer.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.step, self.data_end, self.present = state["step"], state["data_end"], state["present"]
        self.final, self._latest = state["final"], state["latest"]
        self._append(state["history"])
        self.observer.restore(state["observer"])


def _energy(values: Array) -> Array:
    """The squared norm at each step."""
    flat = values.reshape(len(values), -1)
    energy: Array = np.vecdot(flat, flat).real
    return energy
