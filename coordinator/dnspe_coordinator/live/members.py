"""The sensors of a live network, and which process speaks for each."""

import zlib
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

from dnspe.net import live
from dnspe.net.live import Hello, LiveTiming, Neighbour, Plan, Tuning
from dnspe.radio.grid import MAX_SENSORS
from dnspe.system.text import printable
from dnspe_coordinator.live.terms import Terms

_MAX_NAME = 200
_KEPT = ("name", "home", "host", "address", "has_left", "is_closed", "in_run")


@dataclass(eq=False)
class Member:
    name: str
    home: str = ""
    host: str = ""
    address: str = ""
    has_left: bool = False  # It has given up its place, and is no part of the graph.
    is_closed: bool = False  # Its input has ended.
    in_run: bool = False  # It has been heard since the last run ended.
    instance: str | None = None
    route: bytes = b""
    heard: float = 0.0
    hello: Hello | None = None
    tuning: Tuning | None = None
    is_retuned: bool = False
    plan: Plan | None = None
    counters: dict[str, int] = field(default_factory=dict)

    def state(self, now: float, timing: LiveTiming) -> str:
        silence = now - self.heard
        if self.has_left or silence > timing.deadline:
            return "gone"
        return "missing" if self.instance is None else "late" if silence > timing.late else "alive"

    def summary(self, now: float, timing: LiveTiming) -> dict[str, Any]:
        hello = self.hello
        return {
            **dict.fromkeys(live.COUNTERS, 0),
            **self.counters,
            "name": self.name,
            "host": self.host,
            "pid": hello and hello.pid,
            "address": self.address,
            "state": self.state(now, timing),
            "sweep_age": None
            if hello is None or hello.sweep_age is None
            else round(hello.sweep_age + now - self.heard, 1),
            "spooled": hello.spooled if hello else 0,
        }


class Members:
    def __init__(self, kept: list[dict[str, Any]], tunings: dict[str, Tuning], timing: LiveTiming, now: float) -> None:
        self.by_name = {own["name"]: Member(**own, tuning=tunings.get(own["name"]), heard=now) for own in kept}
        self._tunings = tunings
        self._timing = timing

    def kept(self) -> list[dict[str, Any]]:
        """What must outlast a restart."""
        return [{key: getattr(member, key) for key in _KEPT} for member in self.by_name.values()]

    def with_instance(self, instance: str) -> Member | None:
        return next((member for member in self.by_name.values() if member.instance == instance), None)

    def admit(self, hello: Hello, now: float) -> Member | str:
        """The member that a new process speaks for, or why it must wait. One that answers is never displaced."""

        def is_free(name: str) -> bool:
            member = self.by_name.get(name)
            return member is None or member.home == hello.home or member.state(now, self._timing) != "alive"

        name = printable(hello.name or "").strip()[:_MAX_NAME]
        if not name:  # Better the place of one that has gone than of one that is about to come back.
            numbered = (f"node{number}" for number in count(1))
            name = next(
                n for n in numbered if n not in self.by_name or self.by_name[n].state(now, self._timing) == "gone"
            )
        if not is_free(name):
            return f"Another sensor is running as {name}. Waiting for its place; or give this one another --name."
        if name not in self.by_name and len(self.by_name) >= MAX_SENSORS:
            return f"The network has {MAX_SENSORS} sensors, which is the limit. Waiting for a place."
        member = self.by_name.setdefault(name, Member(name, tuning=self._tunings.get(name)))
        member.instance, member.home = hello.instance, hello.home
        return member

    def make_plans(self, terms: Terms) -> None:
        """One that is only silent stays in the graph: its neighbours may still hear it."""
        linked = sorted((member for member in self.by_name.values() if not member.has_left), key=lambda m: m.name)
        if not linked:
            return
        coarsest = max((member.tuning.width for member in linked if member.tuning), default=0.0)
        for place, (member, weights) in enumerate(zip(linked, terms.weights([m.name for m in linked]), strict=True)):
            own_weight = weights.pop(place)
            neighbours = [Neighbour(linked[other].name, linked[other].address, w) for other, w in weights.items()]
            plan = Plan(0, member.name, terms.settings(place, coarsest), own_weight, neighbours)
            member.plan = replace(plan, version=1 + zlib.crc32(live.encode(plan)))
