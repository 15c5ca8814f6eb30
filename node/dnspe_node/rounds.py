"""A node's rounds in one run: measure, publish, wait, combine, and report at the end of each block."""

from collections import Counter
from typing import Any

import numpy as np

from dnspe.ensemble import Member
from dnspe.model import Array
from dnspe.net.wire import Setup
from dnspe_node.exchange import Exchange
from dnspe_node.feeds import Job, PushedFeed, SweepFeed

_PACE_SLACK = 0.05  # Seconds of lateness that are made up for.


class Rounds:
    def __init__(self, setup: Setup, feed: PushedFeed | SweepFeed, counters: Counter[str], now: float) -> None:
        self.setup, self.feed = setup, feed
        self._members = [Member(setup.recipe, index, setup.initial) for index in range(len(setup.recipe.algorithms))]
        self._estimators = [member.estimator for member in self._members]
        ends = np.cumsum([member.size for member in self._members]).tolist()
        self._slices = [
            (member, slice(end - member.size, end)) for member, end in zip(self._members, ends, strict=True)
        ]
        self._dtype, self._repeats = setup.recipe.layout.dtype, setup.recipe.repeats
        self._shape = (len(setup.recipe.links.senders), ends[-1], setup.initial.shape[2])
        self.exchange = Exchange(setup, ends[-1] * self._shape[2] * self._dtype.itemsize, counters, now)
        self.round = 0  # The last that is complete.
        self.due = 0.0  # When the next may begin.
        self.is_open = False  # Whether a round has been published and not yet combined.
        self._listening = setup.rejoining
        self._job: Job | None = None
        self._slots: dict[int, int] = {}
        self._estimates = np.empty(0)

    @property
    def position(self) -> int:
        """The first step of the block in hand."""
        return self._job.block.first if self._job else self.round // self._repeats

    def skip_to(self, step: int) -> None:
        """Catch up with a network that went on without us, and take the global estimate from the neighbours."""
        self.feed.skip_to(step)
        self.round, self._job, self.is_open, self._listening = step * self._repeats, None, False, True
        self.exchange.awaited.clear()

    def open(self, now: float) -> bytes | None:
        """Begin the next round if it is due and has its measurement, and give the frame to publish."""
        rate = self.setup.rate
        if rate and now < self.due and self.exchange.furthest_round() <= self.round + 1:
            return None
        job = self._job or self._take()
        if job is None:
            return None
        if rate:
            self.due = min(max(self.due, now - _PACE_SLACK), now) + 1 / rate
        measurement = None if self._listening else job.block.measurement(self.round // self._repeats - job.block.first)
        values = b"".join([estimator.publish(measurement).tobytes() for estimator in self._estimators])
        self.is_open = True
        return self.exchange.publish(self.round + 1, values, listening=self._listening)

    def _take(self) -> Job | None:
        self._job = job = self.feed.take()
        if job is not None:
            self._slots = {(job.block.first + step + 1) * self._repeats: at for at, step in enumerate(job.wanted)}
            self._estimates = np.empty((len(self._members), len(job.wanted), *self.setup.initial.shape), self._dtype)
        return job

    def close(self) -> tuple[Job, Array] | None:
        """Combine. At the end of a block, give the estimates to report."""
        values, present = self.exchange.collect()
        vectors = np.ndarray(self._shape, self._dtype, values).transpose(1, 2, 0)
        for member, rows in self._slices:
            member.absorb(vectors[rows], present)
        self.round += 1
        self.is_open = self._listening = False
        slot = self._slots.get(self.round)
        if slot is None:
            return None
        for index, estimator in enumerate(self._estimators):
            self._estimates[index, slot] = estimator.estimate()
        if self._job is None or slot < len(self._slots) - 1:
            return None
        job, self._job, estimates = self._job, None, self._estimates[..., 0]
        if not np.isfinite(estimates).all():  # Divergence must reach the coordinator as numbers.
            estimates = np.where(np.isfinite(estimates), estimates, 1e300)
        return job, estimates

    def state(self) -> list[dict[str, Array]]:
        return [{name: getattr(estimator, name) for name in estimator.state_names} for estimator in self._estimators]

    def restore(self, state: list[dict[str, Any]]) -> None:
        for estimator, saved in zip(self._estimators, state, strict=True):
            for name in estimator.state_names:
                getattr(estimator, name)[...] = saved[name]
