"""The thin layer that joins the node's protocol to ZeroMQ and to its checkpoint file."""

import os
import socket
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import monotonic
from typing import Any

import zmq

from dnspe.errors import RunError
from dnspe.net.sockets import MOST_AT_ONCE, Socket, Sockets, drain
from dnspe.net.token import Token, address_towards
from dnspe.net.wire import MAX_CONTROL_BYTES
from dnspe.system.process import Stop
from dnspe.system.storage import save_checkpoint
from dnspe_node.feeds import Receiver
from dnspe_node.protocol import Identity, NodeProtocol, Place

_CHORES_EVERY = 0.1  # Seconds. In between, a node in lock-step blocks on its neighbours alone, which is cheaper.
_CHECKPOINT_EVERY = 1.0
_CHECKPOINT_RETRY = 60.0
_LONGEST_SLEEP = 0.2  # A signal does not end a poll.
_ROUTE_RETRY = 0.2  # While this machine has no route to the coordinator.
_OVERSIZE_MARGIN = 16 * 2**20  # Up to this far over its size a message is counted; beyond, ZeroMQ hangs up.


@dataclass(frozen=True)
class Options:
    token: Token
    name: str | None
    advertise: str | None
    bind: str
    port: int
    checkpoint: Path | None
    give_up: float  # Seconds without the coordinator.


class Link:
    def __init__(
        self,
        sockets: Sockets,
        options: Options,
        saved: dict[str, Any] | None,
        receiver: Receiver | None,
        say: Callable[[str], None],
    ) -> None:
        self._sockets = sockets
        self._options = options
        self._say = say
        self._publisher, self._port = sockets.server(
            zmq.XPUB, options.bind, options.port, 2**16, {zmq.XPUB_VERBOSE: 1, zmq.SNDHWM: 64}
        )
        self.protocol = NodeProtocol(
            Identity(options.name, socket.gethostname(), os.getpid(), ""), monotonic(), saved, receiver
        )
        self._control = self._dial_coordinator()
        self._subscriber: Socket | None = None
        self._subscribed_for: Place | None = None
        self._dialled: dict[str, float] = {}
        self._save_due = monotonic() + _CHECKPOINT_EVERY
        self._complained = False

    def run(self, stop: Stop) -> None:
        protocol, send, chores_due = self.protocol, self._publisher.send, 0.0
        outbox = protocol.to_neighbours
        try:
            while protocol.stop is None and not stop.by:
                now = monotonic()
                worked = protocol.work(now)
                while outbox:
                    send(outbox.pop(0))
                if self._subscriber and worked and now < chores_due and not protocol.to_coordinator:
                    self._listen(self._subscriber, now, chores_due)
                else:
                    self._chores(idle=not worked)
                    chores_due = monotonic() + _CHORES_EVERY
        finally:
            self._flush()
            self._save()

    def _listen(self, subscriber: Socket, now: float, until: float) -> None:
        """Block on the neighbours alone while the round needs one. In async mode, then take all that has come."""
        protocol = self.protocol
        try:
            while protocol.is_waiting and now < until:
                protocol.from_neighbour(subscriber.recv(), now := monotonic())
            if not protocol.in_lockstep:
                for _ in range(MOST_AT_ONCE):
                    protocol.from_neighbour(subscriber.recv(zmq.DONTWAIT), now)
        except zmq.Again:
            pass

    def _chores(self, *, idle: bool) -> None:
        protocol, now = self.protocol, monotonic()
        was_waiting = protocol.is_waiting
        due = protocol.tick(now)
        released = was_waiting and not protocol.is_waiting
        self._flush()
        ready = self._sockets.wait(min(due - now, _LONGEST_SLEEP) if idle and not released else 0)
        now = monotonic()
        if self._control in ready:
            for frames in drain(self._control):
                protocol.from_coordinator(frames[0], now)
        if self._publisher in ready and b"\x01" in {frames[0][:1] for frames in drain(self._publisher)}:
            protocol.subscribed()
        if protocol.place is not self._subscribed_for:
            self._subscribe()
        elif self._subscriber and self._subscriber in ready:
            for frames in drain(self._subscriber):
                protocol.from_neighbour(frames[0], now)
        self._keep_coordinator(now)
        if self._subscriber:
            self._keep_neighbours(self._subscriber, now)
        self._flush()
        if now >= self._save_due:
            self._save()

    def _flush(self) -> None:
        protocol = self.protocol
        for frame in protocol.to_neighbours:
            self._publisher.send(frame)
        for frame in protocol.to_coordinator if protocol.identity.address else ():
            with suppress(zmq.Again):  # The protocol repeats what matters.
                self._control.send(frame, zmq.DONTWAIT)
        for news in protocol.news:
            self._say(news)
        for box in (protocol.to_neighbours, protocol.to_coordinator, protocol.news):
            box.clear()

    def _dial_coordinator(self) -> Socket:
        token = self._options.token
        control = self._sockets.client(zmq.DEALER, MAX_CONTROL_BYTES, {zmq.LINGER: 200})  # For the last goodbye.
        self._control_dialled = monotonic()
        # Our own address may have changed along with the route.
        if host := self._options.advertise or address_towards(token.host):
            self.protocol.identity.address = host if ":" in host else f"{host}:{self._port}"
        control.connect(f"tcp://{token.host}:{token.port}")
        return control

    def _subscribe(self) -> None:
        if self._subscriber is not None:
            self._sockets.close(self._subscriber)
        self._subscribed_for = self.protocol.place
        options: dict[int, int] = {zmq.RCVTIMEO: int(_CHORES_EVERY * 1000)}
        self._subscriber = self._sockets.client(zmq.SUB, self.protocol.psi_bytes + _OVERSIZE_MARGIN, options)
        self._subscriber.subscribe(b"")
        self._dialled.clear()

    def _keep_coordinator(self, now: float) -> None:
        """ZeroMQ gives up on some broken connections without a word, so a silent one is dialled anew."""
        protocol, timing, token = self.protocol, self.protocol.timing, self._options.token
        silence = now - protocol.coordinator_heard
        patience = timing.redial_coordinator if protocol.identity.address else _ROUTE_RETRY
        if silence > patience and now - self._control_dialled > patience:
            self._sockets.close(self._control)
            self._control = self._dial_coordinator()
        if silence > self._options.give_up:
            raise RunError(
                f"No answer from the coordinator at {token.host}:{token.port} for {self._options.give_up:g} s. "
                "Giving up; its own log says why."
            )
        if silence > timing.deadline and not self._complained:
            self._say(
                f"No answer from the coordinator at {token.host}:{token.port}. Still trying: is it running, "
                "is the port open, and is the token its own?"
            )
        self._complained = silence > timing.deadline

    def _keep_neighbours(self, subscriber: Socket, now: float) -> None:
        addresses, doubtful = self.protocol.addresses, self.protocol.doubtful_addresses(now)
        patience = self.protocol.timing.redial_neighbour
        for address, dialled in list(self._dialled.items()):
            if address not in addresses or (address in doubtful and now - dialled > patience):
                with suppress(zmq.ZMQError):
                    subscriber.disconnect(f"tcp://{address}")
                del self._dialled[address]
        for address in addresses:
            if address and address not in self._dialled:
                self._dialled[address] = now
                with suppress(zmq.ZMQError):  # A bad address shows up as an unreachable neighbour.
                    subscriber.connect(f"tcp://{address}")

    def _save(self) -> None:
        path = self._options.checkpoint
        self._save_due = monotonic() + _CHECKPOINT_EVERY
        if path is not None and (state := self.protocol.checkpoint()):
            try:
                save_checkpoint(path, state)
            except OSError as error:  # A full disk is no reason to stop sensing.
                self._save_due += _CHECKPOINT_RETRY
                self._say(f"{path}: cannot write the checkpoint ({error.strerror}). Going on without.")
