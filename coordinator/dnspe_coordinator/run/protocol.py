"""The coordinator as a state machine without sockets: frames and the time go in, frames come out."""

import secrets
from collections import Counter
from typing import Any

import numpy as np

from dnspe.experiment import Experiment
from dnspe.net import wire
from dnspe.net.wire import Band, Beat, Bye, Rejected, Report, Roster, Setup, Status, Stop, Wait
from dnspe.recorder import Recorder
from dnspe.result import Result
from dnspe.scenario import Scenario
from dnspe.text import printable
from dnspe_coordinator.run.faults import FaultLog
from dnspe_coordinator.run.seats import Seat, Seating
from dnspe_coordinator.run.window import Window

_LINKING_DEADLINES = 3  # After this many, the run starts without the links that have not come up.
_SEAT_STATE = ("name", "named", "instance", "host", "pid", "address", "band", "gone", "counters", "roster")


class CoordinatorProtocol:
    """The caller sends and clears `outbox`. Without an experiment, the nodes are live sensors and define it."""

    def __init__(self, scenario: Scenario, experiment: Experiment | None, now: float) -> None:
        self.outbox: list[tuple[bytes, bytes]] = []  # Route and frame.
        self.news: list[str] = []
        self.run = secrets.token_hex(8)
        self.scenario, self.is_live = scenario, experiment is None
        labels = experiment.names if experiment else [f"node{number + 1}" for number in range(scenario.nodes)]
        self.seating = Seating(list(labels), scenario.deadline)
        self.faults = FaultLog(self.news)
        self.rejected = Counter(dict.fromkeys(wire.REJECTIONS, 0))
        self.recorder = Recorder(experiment, range(experiment.runs)) if experiment else None
        self._window = Window(self.recorder) if self.recorder else None
        self.in_lobby, self.started = True, False
        self.stop: Stop | None = None
        self._since = self._last_tick = now  # When the lobby closed, and later when the run started.
        self._seconds = 0.0
        self._next_check = now
        self._broken_links: dict[tuple[int, int], float] = {}  # Since when; infinity once it is reported.

    @property
    def round(self) -> int:
        return self.recorder.step * self.recorder.experiment.source.repeats if self.recorder else 0

    def receive(self, route: bytes, frame: bytes, now: float) -> None:
        try:
            message = wire.decode(frame)
            if isinstance(message, Status):
                self._status(route, message, now)
            elif isinstance(message, Report):
                self._report(route, message, now)
            elif isinstance(message, Bye):
                self.seating.by_instance.pop(message.instance, None)
            else:
                raise Rejected("malformed")
        except Rejected as error:
            self.rejected[error.reason] += 1
            if error.reason == "wrong_version":  # Any answer tells the node that the versions differ.
                self.outbox.append((route, wire.encode(Wait("The versions of the protocol differ."))))

    def tick(self, now: float) -> None:
        if self.stop:
            return
        deadline, seats = self.scenario.deadline, self.seating.seats
        if now - self._last_tick > deadline / 2:  # We were held up ourselves, so silence proves nothing.
            for seat in seats:
                seat.heard = now
        self._last_tick = now
        if now >= self._next_check:
            self._next_check = now + deadline / 30
            for seat in seats:
                if seat.instance and not seat.gone and now - seat.heard > deadline:
                    self.lose(seat, f"was silent for {deadline:g} s")
            if not self.in_lobby:
                self._check_links(now)
        if self.in_lobby and all(seat.instance and (seat.band or not self.is_live) for seat in seats):
            self._close_lobby(now)
        if not self.in_lobby and not self.started:
            linked = all(seat.gone or (seat.status and not seat.status.silent) for seat in seats)
            if linked or now - self._since > _LINKING_DEADLINES * deadline:
                self.started, self._since = True, now
        if self.started:
            self._advance(now)

    def lose(self, seat: Seat, how: str) -> None:
        if self.in_lobby:
            self.seating.vacate(seat)
        elif not seat.gone and self.recorder:
            seat.gone = True
            round_ = seat.expected * self.recorder.experiment.source.repeats
            self.faults.note("gone", [seat.name], round_, f"{seat.name} {how} and is left out", lasting=True)

    def release(self, refusal: str | None = None) -> None:
        """Tell the nodes that the run is over. Each says goodbye, and leaves `seating.by_instance`."""
        self.stop = Stop(refusal)
        for seat in self.seating.by_instance.values():
            self._send(seat, self.stop)

    def _send(self, seat: Seat, message: wire.Message) -> None:
        if seat.route:
            self.outbox.append((seat.route, wire.encode(message)))

    def _status(self, route: bytes, status: Status, now: float) -> None:
        seat = self.stop or self.seating.by_instance.get(status.instance) or self._admit(status, now)
        if not isinstance(seat, Seat):
            self.outbox.append((route, wire.encode(seat)))
            return
        seat.route, seat.heard, seat.counters = route, now, _known(status.counters)
        seat.host, seat.pid = printable(status.host)[:255], status.pid
        if status.address != seat.address:
            seat.address = printable(status.address)[:300]
            for neighbour in self._neighbours(seat):
                neighbour.roster += 1
                self._send_roster(neighbour)
        if self.in_lobby:
            seat.band = _checked_band(status.band) or seat.band
            self._send(seat, Wait("Waiting for the other nodes."))
        elif status.run != self.run or status.claim != f"{self.run}/{seat.index}":
            self._set_up(seat)
        else:
            self._follow(seat, status, now)

    def _admit(self, status: Status, now: float) -> Seat | Wait | Stop:
        if status.is_sensor != self.is_live:
            cure = (
                "Start it with --live, or leave out --sweeps."
                if status.is_sensor
                else "Add --sweeps FILE or --sweeps -."
            )
            return Stop(
                f"This coordinator {'has no place for' if status.is_sensor else 'takes only'} real sensors. {cure}"
            )
        seat = self.seating.find(status, self.run, self.in_lobby, now)
        if isinstance(seat, str):
            return Wait(seat)
        if self.started and not seat.gone:
            self.faults.note("restarted", [seat.name], self.round, f"{seat.name} was restarted")
        self.seating.assign(seat, status, self.in_lobby)
        return seat

    def _follow(self, seat: Seat, status: Status, now: float) -> None:
        """Take the status of a node that is in this run, and repeat whatever it seems to have missed."""
        assert self.recorder is not None
        if seat.gone:
            seat.gone = False
            self.faults.end("gone", [seat.name], self.round, f"{seat.name} is back")
            seat.status = None
        seat.expected = max(seat.expected, status.position, self.recorder.step)
        if seat.status is None or now - seat.sent_at > self.scenario.deadline / 2:
            seat.sent = max(status.wanted, seat.expected)
        then, round_then = seat.rated_at
        if now - then > self.scenario.deadline / 8:
            seat.rate = max(0, status.round - round_then) / (now - then) if seat.status else 0.0
            seat.rated_at = now, status.round
        seat.status = status
        if status.roster != seat.roster:
            self._send_roster(seat)
        self._supply(seat, now)

    def _report(self, route: bytes, report: Report, now: float) -> None:
        seat = self.seating.by_instance.get(report.instance)
        if report.run != self.run or seat is None or self._window is None:
            raise Rejected("wrong_run")
        if seat.status is None or seat.gone or self.stop:  # Its next status brings it back in.
            return
        seat.route, seat.heard, seat.counters = route, now, _known(report.counters)
        for pending in self._window.pending:
            if pending.block.first == report.first == seat.expected:
                pending.take(seat.index, report)
                seat.expected = pending.block.end
                break

    def _supply(self, seat: Seat, now: float) -> None:
        assert self._window is not None
        self._send(seat, Beat(self.run, self.started, seat.expected, self._window.head))
        for pending in self._window.pending if not self.is_live else ():
            if pending.block.first >= seat.sent:
                self._send(seat, pending.measurements(self.run, seat.index))
                seat.sent, seat.sent_at = pending.block.end, now

    def _advance(self, now: float) -> None:
        recorder, window = self.recorder, self._window
        assert recorder is not None and window is not None
        active = [seat for seat in self.seating.seats if not seat.gone]
        if recorder.done or not active:
            return
        self._seconds, self._since = self._seconds + now - self._since, now
        reported = min(seat.expected for seat in active)
        window.close_before(reported)
        while not recorder.done and window.refill():
            if window.head <= reported:  # After a restart the nodes are past these blocks.
                window.close_before(reported)
                continue
            for seat in active:
                if seat.status:
                    self._supply(seat, now)
            window.close_before(reported)
        ends = [seat.status.ended_at if seat.status else None for seat in active]
        if all(end is not None and end <= recorder.step for end in ends):
            recorder.finish()

    def _neighbours(self, seat: Seat) -> list[Seat]:
        if self.recorder is None or self.in_lobby:
            return []
        links = self.recorder.experiment.links
        return [self.seating.seats[node] for node in links.senders[links.receivers == seat.index]]

    def _send_roster(self, seat: Seat) -> None:
        if seat.status and not seat.gone:
            addresses = ["" if other is seat else other.address for other in self._neighbours(seat)]
            self._send(seat, Roster(self.run, seat.roster, addresses))

    def _close_lobby(self, now: float) -> None:
        seats = self.seating.seats
        if self.recorder is None:
            # Imported here, since it brings SciPy and the synthetic run should start quickly.
            from dnspe.sources.receivers import LiveSensors
            from dnspe.sweeps.grid import Grid

            bands = [Grid(seat.band.centres, seat.band.width) for seat in seats if seat.band]
            source = LiveSensors([seat.name for seat in seats], bands, self.scenario.sweeps)
            self.recorder = Recorder(Experiment(self.scenario, source), range(1))
            self._window = Window(self.recorder)
        self.recorder.experiment.names[:] = [seat.name for seat in seats]
        self._initial = self.recorder.experiment.source.initial(self.recorder.runs)
        self.in_lobby, self._since = False, now
        for seat in seats:
            self._set_up(seat)

    def _set_up(self, seat: Seat) -> None:
        assert self.recorder is not None
        experiment = self.recorder.experiment
        scenario, source = experiment.scenario, experiment.source
        grid = getattr(source, "grid", None) if self.is_live else None
        setup = Setup(
            run=self.run,
            node=seat.index,
            name=seat.name,
            recipe=experiment.recipe.for_node(seat.index),
            initial=self._initial[..., seat.index : seat.index + 1],
            equations=source.equations,
            has_gaps=source.has_gaps,
            lockstep=scenario.mode == "lockstep",
            deadline=scenario.deadline,
            max_age=scenario.max_age,
            rate=scenario.rate,
            rejoining=self.started,
            grid=grid and Band(grid.centres, grid.width),
            floor_percentile=scenario.sweeps.floor_percentile,
        )
        self._send(seat, setup)

    def _check_links(self, now: float) -> None:
        """A neighbour that stays silent for one node, while both answer us, is unreachable and not dead."""
        deadline, seats = self.scenario.deadline, self.seating.seats
        alive = {seat.index: seat.status for seat in seats if seat.status and seat.state(now, deadline) == "alive"}
        broken = {(node, other) for node, status in alive.items() for other in status.silent if other in alive}
        for link in broken | set(self._broken_links):
            seat, other = seats[link[0]], seats[link[1]]
            names = [seat.name, other.name]
            if link not in broken:
                del self._broken_links[link]
                healed = f"{seat.name} hears {other.name} again" if alive.keys() >= set(link) else None
                self.faults.end("unreachable", names, self.round, healed)
            elif now - self._broken_links.setdefault(link, now) > deadline * (0.5 if self.started else 2):
                self._broken_links[link] = np.inf
                what = f"{seat.name} cannot reach {other.name} at {other.address}"
                what += "; check that node's firewall, --port and --advertise"
                self.faults.note("unreachable", names, self.round, what, lasting=True)

    def result(self, now: float) -> Result | None:
        """The outcome so far; None while live sensors have yet to define the experiment."""
        if self.recorder is None:
            return None
        result, seats = self.recorder.result(), self.seating.seats
        result.seconds, result.faults = self._seconds, [dict(entry) for entry in self.faults.entries]
        for node, seat in zip(result.nodes, seats, strict=True):
            node.update(seat.summary(now, self.scenario.deadline))
        late = [seat.name for seat in seats if seat.counters.get("left_out")]
        if late and not result.faults:
            result.notes.append(f"For a moment, {', '.join(late)} left out a neighbour that missed its deadline.")
        if result.status == "complete" and (late or result.faults):
            result.status = "degraded"
        if dropped := {reason: count for reason, count in self.rejected.items() if count}:
            result.notes.append(
                f"The coordinator dropped messages: {', '.join(f'{n} {r}' for r, n in dropped.items())}."
            )
        return result

    def state(self) -> dict[str, Any]:
        assert self.recorder is not None
        return {
            "run": self.run,
            "seconds": self._seconds,
            "faults": self.faults.entries,
            "seats": [{name: getattr(seat, name) for name in _SEAT_STATE} for seat in self.seating.seats],
            "recorder": self.recorder.state(),
        }

    def restore(self, state: dict[str, Any], now: float) -> None:
        """Pick up a run. What the nodes did after the checkpoint stands, but is missing from the curves."""
        self.run, self._seconds, self.faults.entries = state["run"], state["seconds"], state["faults"]
        for seat, saved in zip(self.seating.seats, state["seats"], strict=True):
            vars(seat).update(saved, band=saved["band"] and Band(**saved["band"]), heard=now + self.scenario.deadline)
            seat.roster += 2**20  # Past any version that was handed out after the checkpoint.
            self.seating.by_instance[saved["instance"]] = seat
        self._close_lobby(now)
        assert self.recorder is not None
        self.recorder.restore(state["recorder"])
        self._window, self.started = Window(self.recorder), True
        for seat in self.seating.seats:
            seat.expected = self.recorder.step
        self.faults.note(
            "coordinator", [], self.round, "the coordinator was restarted, and picked up the run from its checkpoint"
        )


def _known(counters: dict[str, int]) -> dict[str, int]:
    return {name: count for name, count in counters.items() if name in wire.COUNTERS}


def _checked_band(band: Band | None) -> Band | None:
    if band is not None:
        centres = wire.check_array(band.centres, (band.centres.size,), float)
        if not centres.size or not 1e-3 < band.width < 1e12 or (np.diff(centres) <= 0).any():
            raise Rejected("malformed")
    return band
