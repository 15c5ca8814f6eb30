"""Where a node's measurements come from: pushed by the coordinator, or its own receiver's sweeps."""

from collections import deque
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dnspe.estimators.model import BLOCK_ROUNDS, Array, Block
from dnspe.net.wire import Measurements, Rejected, Setup, check_array
from dnspe.radio.grid import Averager, Grid
from dnspe.radio.reader import Sweep, is_clock

_WARM_UP_STEPS = 4  # The first sweep is not reported until the estimates have had time to find it.
_FIRST_WAIT_STEPS = 1_200


@dataclass(frozen=True)
class Job:
    block: Block
    wanted: list[int]  # The steps to report, counted within the block.


class Receiver(Protocol):
    """Sweeps that have been read and not yet used."""

    band: Grid
    ended: bool
    sweeps: deque[Sweep]
    used_until: float

    def counters(self) -> dict[str, int]: ...


class PushedFeed:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._jobs: deque[Job] = deque()
        self.wanted = 0
        self.ended_at: int | None = None

    def receive(self, message: Measurements) -> None:
        if message.first != self.wanted:  # A repeat, or one after a gap: the coordinator will go back.
            return
        setup, layout, wanted = self._setup, self._setup.recipe.layout, message.wanted
        check_array(wanted, (wanted.size,), np.int64)
        if not wanted.size or wanted[0] < 0 or wanted[-1] != message.count - 1 or (np.diff(wanted) <= 0).any():
            raise Rejected("malformed")
        if message.count > max(1, BLOCK_ROUNDS // setup.recipe.repeats):
            raise Rejected("oversized")
        block = Block(message.first, message.count)
        if message.regressors is not None:
            lead, batch = (message.count, setup.equations), setup.initial.shape[2:]
            channels = layout.width if layout.basis is None else len(layout.basis)
            regressors = check_array(message.regressors, (*lead, layout.rows, *batch), layout.dtype)
            measured = check_array(message.measured, (*lead, channels, *batch), layout.dtype, gaps=setup.has_gaps)
            block = Block(message.first, message.count, regressors, layout.project(measured))
        self._jobs.append(Job(block, wanted.tolist()))
        self.wanted = block.end

    def skip_to(self, step: int) -> None:
        self._jobs = deque(job for job in self._jobs if job.block.first >= step)
        self.wanted = max(self.wanted, step)

    def take(self) -> Job | None:
        return self._jobs.popleft() if self._jobs else None


class SweepFeed:
    """Every step has a job: a new sweep, the last one held, or none at all once the receiver has stalled."""

    def __init__(self, setup: Setup, receiver: Receiver) -> None:
        if setup.grid is None or setup.rate is None:
            raise Rejected("malformed")
        self._receiver = receiver
        self._averager = Averager(Grid(setup.grid.centres, setup.grid.width), setup.floor_percentile)
        self._step_seconds = setup.recipe.repeats / setup.rate
        self._nothing = self._levels = self._averager.take()
        self._time, self._steps, self._age, self._stale_after = 0.0, 0, 0, _FIRST_WAIT_STEPS
        self.wanted = 0
        self.ended_at: int | None = None

    def skip_to(self, step: int) -> None:
        self.wanted = max(self.wanted, step)

    def take(self) -> Job:
        receiver = self._receiver
        ended, warming = receiver.ended, 0 < self._steps < _WARM_UP_STEPS
        self._age += 1
        if receiver.sweeps and not warming:
            if self._steps:
                self._stale_after = max(10, 3 * self._age)
            self._read()
        elif ended and not warming and self.ended_at is None:
            self.ended_at, self._stale_after = self.wanted, min(self._stale_after, 10)
        self._steps += bool(self._time)
        levels = self._levels if self._age <= self._stale_after else self._nothing
        gaps: Array = np.isnan(levels) | (self._steps < _WARM_UP_STEPS)
        targets = levels[None, None, :, None, None]
        block = Block(self.wanted, 1, np.ones((1, 1, 2, 1, 1)), targets, times=np.array([self._time]), gaps=gaps[None])
        self.wanted += 1
        return Job(block, [0])

    def _read(self) -> None:
        """Average the sweeps of a little more than a step, so that a fast receiver never gets ahead."""
        receiver = self._receiver
        self._time, self._age = receiver.sweeps[0].time, 0
        limit = self._time + 1.5 * self._step_seconds if is_clock(self._time) else np.inf
        for _ in range(len(receiver.sweeps)):
            if receiver.sweeps[0].time >= limit:
                break
            receiver.used_until = receiver.sweeps[0].time
            self._averager.add(receiver.sweeps.popleft())
        self._levels = self._averager.take()
