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

from dnspe.net.sockets import Socket, Sockets, drain
from dnspe.net.token import Token, address_towards
from dnspe.net.wire import MAX_CONTROL_BYTES
from dnspe.process import Stop
from dnspe.storage import save_checkpoint
from dnspe_node.feeds import Receiver
from dnspe_node.protocol import Identity, NodeProtocol
from dnspe_node.rounds import Rounds

_CHORES_EVERY = 0.1  # Seconds. In between, a node in lock-step blocks on its neighbours alone, which is cheaper.
_CHECKPOINT_EVERY = 1.0
_HANDSHAKE_SECONDS = 2.0  # Dialling again any sooner could keep a slow link from ever coming up.
_OVERSIZE_MARGIN = 16 * 2**20  # Up to this far over its size a message is counted; beyond, ZeroMQ hangs up.


@dataclass(frozen=True)
class Options:
    token: Token
    name: str | None
    advertise: str | None
    bind: str
    port: int
    checkpoint: Path | None


class Link:
    def __init__(
        self,
        sockets: Sockets,
        options: Options,
        saved: dict[str, Any] | None,
        receiver: Receiver | None,
        say: Callable[[str], None],
    ) -> None:
        self._sockets, self._options, self._say = sockets, options, say
        self._publisher, self._port = sockets.server(
            zmq.XPUB, options.bind, options.port, 2**16, {zmq.XPUB_VERBOSE: 1, zmq.SNDHWM: 64}
        )
        self.protocol = NodeProtocol(
            Identity(options.name, socket.gethostname(), os.getpid(), ""), monotonic(), saved, receiver
        )
        self._control = self._dial_coordinator()
        self._subscriber: Socket | None = None
        self._subscribed_for: Rounds | None = None
        self._dialled: dict[str, float] = {}
        self._saved_at, self._complained = monotonic(), False

    def run(self, stop: Stop) -> None:
        protocol, send, chores_due = self.protocol, self._publisher.send, 0.0
        outbox = protocol.to_neighbours
        while protocol.stop is None and not stop.by:
            now = monotonic()
            worked = protocol.work(now)
            while outbox:
                send(outbox.pop(0))
            rounds, subscriber = protocol.rounds, self._subscriber
            if rounds and subscriber and worked and now < chores_due and not protocol.to_coordinator:
                exchange = rounds.exchange
                try:
                    while exchange.awaited and now < chores_due:
                        exchange.receive(subscriber.recv(), now := monotonic())
                    if rounds.setup.lockstep:
                        continue
                    for _ in range(1000):
                        exchange.receive(subscriber.recv(zmq.DONTWAIT), now)
                except zmq.Again:
                    pass
            else:
                self._chores(idle=not worked)
                chores_due = monotonic() + _CHORES_EVERY
        self._flush()
        self._save()

    def _chores(self, *, idle: bool) -> None:
        protocol, now = self.protocol, monotonic()
        was_awaiting = bool(protocol.rounds and protocol.rounds.exchange.awaited)
        due = protocol.tick(now)
        released = was_awaiting and not (protocol.rounds and protocol.rounds.exchange.awaited)
        self._flush()
        ready = self._sockets.wait(min(due - now, 0.2) if idle and not released else 0)
        now = monotonic()
        if self._control in ready:
            for frames in drain(self._control):
                protocol.from_coordinator(frames[0], now)
        if self._publisher in ready and b"\x01" in {frames[0][:1] for frames in drain(self._publisher)}:
            protocol.subscribed()
        if protocol.rounds is not self._subscribed_for:
            self._subscribe()
        elif protocol.rounds and self._subscriber and self._subscriber in ready:
            for frames in drain(self._subscriber):
                protocol.rounds.exchange.receive(frames[0], now)
        self._keep_links(now)
        self._flush()
        if now - self._saved_at > _CHECKPOINT_EVERY:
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
        self._subscribed_for = rounds = self.protocol.rounds
        options: dict[int, int] = {zmq.RCVTIMEO: int(_CHORES_EVERY * 1000)}
        self._subscriber = self._sockets.client(
            zmq.SUB, (rounds.exchange.size if rounds else 0) + _OVERSIZE_MARGIN, options
        )
        self._subscriber.subscribe(b"")
        self._dialled.clear()

    def _keep_links(self, now: float) -> None:
        """ZeroMQ gives up on some broken connections without a word, so a silent one is dialled anew."""
        protocol, token = self.protocol, self._options.token
        silence = now - protocol.coordinator_heard
        patience = max(protocol.deadline * 2 / 3, _HANDSHAKE_SECONDS) if protocol.identity.address else 0.2
        if silence > patience and now - self._control_dialled > patience:
            self._sockets.close(self._control)
            self._control = self._dial_coordinator()
        if silence > protocol.deadline and not self._complained:
            self._say(
                f"No answer from the coordinator at {token.host}:{token.port}. Still trying: is it running, "
                "is the port open, and is the token its own?"
            )
        self._complained = silence > protocol.deadline
        if self._subscriber is None or protocol.rounds is None or not protocol.addresses:
            return
        doubtful = {protocol.addresses[place] for place in protocol.rounds.exchange.doubtful(now)}
        for address, dialled in list(self._dialled.items()):
            if address not in protocol.addresses or (
                address in doubtful and now - dialled > max(protocol.deadline, _HANDSHAKE_SECONDS)
            ):
                with suppress(zmq.ZMQError):
                    self._subscriber.disconnect(f"tcp://{address}")
                del self._dialled[address]
        for address in protocol.addresses:
            if address and address not in self._dialled:
                self._dialled[address] = now
                with suppress(zmq.ZMQError):  # A bad address shows up as an unreachable neighbour.
                    self._subscriber.connect(f"tcp://{address}")

    def _save(self) -> None:
        path, self._saved_at = self._options.checkpoint, monotonic()
        if path is not None and (state := self.protocol.checkpoint()):
            try:
                save_checkpoint(path, state)
            except OSError as error:  # A full disk is no reason to stop sensing.
                self._saved_at += 60
                self._say(f"{path}: cannot write the checkpoint ({error.strerror}). Going on without.")
