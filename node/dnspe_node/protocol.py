"""The node as a state machine without sockets: frames and the time go in, frames come out."""

import secrets
from collections import deque
from dataclasses import dataclass
from typing import Any

from dnspe.model import MAX_REPEATS, Array
from dnspe.net import wire
from dnspe.net.wire import Band, Beat, Bye, Measurements, Rejected, Report, Roster, Setup, Status, Stop, Wait
from dnspe_node.feeds import Job, PushedFeed, Receiver, SweepFeed
from dnspe_node.rounds import Rounds

_LOBBY_DEADLINE = 3.0
_BACKLOG_BYTES = 16 * 2**20  # Of reports that a sensor keeps while the coordinator is away.
_CATCH_UP_STEPS = 8  # A sensor that is further behind its neighbours skips instead.


@dataclass
class Identity:
    name: str | None
    host: str
    pid: int
    address: str


class NodeProtocol:
    """The caller sends and clears `to_neighbours` and `to_coordinator`, and keeps a link to each of `addresses`."""

    def __init__(
        self, identity: Identity, now: float, checkpoint: dict[str, Any] | None = None, receiver: Receiver | None = None
    ) -> None:
        self.identity = identity
        self.to_neighbours: list[bytes] = []
        self.to_coordinator: list[bytes] = []
        self.news: list[str] = []  # For the node's user.
        self.addresses: list[str] = []
        self.stop: Stop | None = None
        self.rounds: Rounds | None = None
        self.counters = dict.fromkeys(wire.NODE_COUNTERS, 0)
        self.coordinator_heard = now
        self._instance = secrets.token_hex(8)
        self._saved, self._receiver = checkpoint, receiver
        self._claim: str | None = (checkpoint and checkpoint["claim"]) or None
        self._started, self._roster, self._limit = False, 0, 0
        self._reports: deque[tuple[int, bytes]] = deque()  # By first step, until the coordinator has them.
        self._in_flight, self._last_progress = 0, now
        self._next_beat, self._last_tick, self._repeated = now, now, b""
        self._last_news, self._announce_ready = "", True

    @property
    def deadline(self) -> float:
        return self.rounds.setup.deadline if self.rounds else _LOBBY_DEADLINE

    def from_coordinator(self, frame: bytes, now: float) -> None:
        try:
            self._handle(wire.decode(frame), now)
            self.coordinator_heard = now
        except Rejected as error:
            self.counters[error.reason] += 1
            if error.reason == "wrong_version":
                self._tell("The coordinator speaks another version of the protocol. Install the same dnspe on both.")

    def subscribed(self) -> None:
        """Someone has subscribed, and has missed what was published before."""
        if self.rounds:
            self.to_neighbours.append(self.rounds.exchange.last_frame)

    def work(self, now: float) -> bool:
        """End the open round if nobody is awaited, and begin the next. False when there was nothing to do."""
        rounds = self.rounds
        if rounds is None or not self._started or rounds.exchange.awaited:
            return False
        # A paced async node combines only when its next round is due, and so has the freshest messages.
        if not rounds.setup.lockstep and rounds.is_early(now):
            return False
        closing = rounds.is_open
        if closing and (finished := rounds.close()):
            self._report(rounds, *finished, now)
        frame = rounds.open(now)
        if frame is None:
            return closing
        self.to_neighbours.append(frame)
        self.counters["sent"] += 1
        self.counters["bytes_sent"] += len(frame)
        return True

    def tick(self, now: float) -> float:
        """Deadlines and signs of life. Returns when something is next due."""
        rounds, beat = self.rounds, self.deadline / wire.BEATS_PER_DEADLINE
        # A node that lives on pushed measurements pauses with the coordinator. It then keeps quiet, so
        # that neighbours which can still go on leave it out.
        paused = self._receiver is None and now - self.coordinator_heard > self.deadline / 2
        if rounds:
            if paused or not self._started or now - self._last_tick > self.deadline / 2:  # The last: we were frozen.
                rounds.exchange.excuse(now)
            rounds.exchange.expire(now)
            ahead = rounds.exchange.furthest_round() // rounds.setup.recipe.repeats
            if self._receiver and self._started and ahead > rounds.position + _CATCH_UP_STEPS:
                rounds.skip_to(ahead)
            if self._roster and not self._started and not rounds.exchange.silent() and self._announce_ready:
                self._announce_ready, self._next_beat = False, now
        self._last_tick = now
        if now >= self._next_beat:
            self._next_beat = now + beat
            self._send_status()
            if rounds and not paused:
                if rounds.exchange.last_frame is self._repeated:
                    self.to_neighbours.append(self._repeated)
                self._repeated = rounds.exchange.last_frame
        due = rounds.due if rounds and rounds.due > now else self._next_beat
        return min(due, self._next_beat)

    def checkpoint(self) -> dict[str, Any] | None:
        if self.rounds is None or not self._started:
            return None
        used_until = self._receiver.used_until if self._receiver else 0.0
        return {"claim": self._claim, "estimators": self.rounds.state(), "used_until": used_until}

    def _handle(self, message: wire.Message, now: float) -> None:
        rounds = self.rounds
        if isinstance(message, Stop):
            self.stop = message
            self.to_coordinator.append(wire.encode(Bye(self._instance)))
        elif isinstance(message, Wait):
            self._tell(message.reason)
        elif isinstance(message, Setup):
            if rounds is None or self._claim != f"{message.run}/{message.node}":
                self._set_up(message, now)
        elif not isinstance(message, Roster | Beat | Measurements):
            raise Rejected("malformed")
        elif rounds is None or message.run != rounds.setup.run:
            raise Rejected("wrong_run")
        elif isinstance(message, Roster):
            if len(message.addresses) != len(rounds.setup.recipe.links.senders):
                raise Rejected("malformed")
            self.addresses, self._roster = message.addresses, message.version
        elif isinstance(message, Beat):
            self._beat(rounds, message, now)
        elif isinstance(rounds.feed, PushedFeed):
            rounds.feed.receive(message)

    def _set_up(self, setup: Setup, now: float) -> None:
        claim, loss, repeats = f"{setup.run}/{setup.node}", setup.recipe.loss, setup.recipe.repeats
        try:
            # A round on a spare copy proves that the parts of the setup fit together.
            Rounds(setup, PushedFeed(setup), dict(self.counters), now).close()
            feed = SweepFeed(setup, self._receiver) if self._receiver else PushedFeed(setup)
            rounds = Rounds(setup, feed, self.counters, now)
            if min(setup.deadline, setup.rate or 1) <= 0 or not 0 <= loss < 1 or not 0 < repeats <= MAX_REPEATS:
                raise Rejected("malformed")
            if self._saved and self._saved["claim"] == claim:
                rounds.restore(self._saved["estimators"])
        except (ValueError, LookupError, TypeError, ArithmeticError):
            raise Rejected("malformed") from None
        self.rounds, self._claim, self._saved = rounds, claim, None
        self._started, self._roster, self._limit, self.addresses = False, 0, 0, []
        self._reports.clear()
        self._in_flight, self._announce_ready = 0, True
        self.subscribed()
        self._send_status()
        self._tell(f"{'Rejoined' if setup.rejoining else 'Joined'} as {setup.name}.")

    def _beat(self, rounds: Rounds, beat: Beat, now: float) -> None:
        self._started, self._limit = beat.started, beat.limit
        while self._reports and self._reports[0][0] < beat.expected:
            self._reports.popleft()
            self._in_flight, self._last_progress = max(0, self._in_flight - 1), now
        if beat.expected > rounds.position:
            rounds.skip_to(beat.expected)
            self._send_status()
        if now - self._last_progress > self.deadline / 2:  # They were lost with a connection or a coordinator.
            self._in_flight = 0
        self._send_reports(now)

    def _report(self, rounds: Rounds, job: Job, estimates: Array, now: float) -> None:
        block = job.block
        report = Report(
            rounds.setup.run, self._instance, block.first, estimates, self._counts(), block.times, block.gaps
        )
        frame = wire.encode(report)
        self._reports.append((block.first, frame))
        if self._receiver and len(self._reports) > max(2, _BACKLOG_BYTES // len(frame)):
            self._reports.popleft()
            self._in_flight = max(0, self._in_flight - 1)
        self._send_reports(now)

    def _send_reports(self, now: float) -> None:
        while self._in_flight < len(self._reports) and self._reports[self._in_flight][0] < self._limit:
            if not self._in_flight:
                self._last_progress = now
            self.to_coordinator.append(self._reports[self._in_flight][1])
            self._in_flight += 1

    def _counts(self) -> dict[str, int]:
        return {**self.counters, **(self._receiver.counters() if self._receiver else {})}

    def _send_status(self) -> None:
        rounds, receiver, identity = self.rounds, self._receiver, self.identity
        # The band is large, and a coordinator that answers with beats has it already.
        unknown = not self._started or self._last_tick - self.coordinator_heard > self.deadline / 2
        status = Status(
            instance=self._instance,
            name=identity.name,
            host=identity.host,
            pid=identity.pid,
            address=identity.address,
            run=rounds.setup.run if rounds else None,
            claim=self._claim,
            is_sensor=receiver is not None,
            band=Band(receiver.band.centres, receiver.band.width) if receiver and unknown else None,
            roster=self._roster,
            round=rounds.round if rounds else 0,
            position=self._reports[0][0] if self._reports else rounds.position if rounds else 0,
            wanted=rounds.feed.wanted if rounds else 0,
            silent=rounds.exchange.silent() if rounds else [],
            ended_at=rounds.feed.ended_at if rounds else None,
            counters=self._counts(),
        )
        self.to_coordinator.append(wire.encode(status))

    def _tell(self, news: str) -> None:
        if news != self._last_news:
            self.news.append(news)
            self._last_news = news
