"""The two sockets that every node has: its line to the coordinator, and its publisher."""

import os
import socket
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

import zmq

from dnspe.errors import RunError
from dnspe.net.sockets import Socket, Sockets, drain
from dnspe.net.token import Token, address_towards
from dnspe.net.wire import MAX_CONTROL_BYTES
from dnspe_node.identity import Identity

Say = Callable[[str], None]
_ROUTE_RETRY = 0.2  # While this machine has no route to the coordinator.
_GOODBYE_MS = 200


@dataclass(frozen=True)
class Options:
    token: Token
    name: str | None
    advertise: str | None
    bind: str
    port: int
    state: Path | None
    give_up: float  # Seconds without the coordinator.

    def identity(self) -> Identity:
        return Identity(self.name, socket.gethostname(), os.getpid(), "")


class Publisher:
    def __init__(self, sockets: Sockets, host: str, port: int) -> None:
        self.socket, self.port = sockets.server(zmq.XPUB, host, port, 2**16, {zmq.XPUB_VERBOSE: 1, zmq.SNDHWM: 64})

    def has_new_subscriber(self) -> bool:
        return b"\x01" in {frames[0][:1] for frames in drain(self.socket)}


class CoordinatorLine:
    """It keeps the node's own address in `identity` too, since that may change along with the route."""

    def __init__(self, sockets: Sockets, options: Options, identity: Identity, port: int, say: Say) -> None:
        self._sockets = sockets
        self._options = options
        self._identity = identity
        self._port = port
        self._say = say
        self._has_complained = False
        self.socket = self._dial()

    def send(self, frames: list[bytes]) -> None:
        for frame in frames if self._identity.address else ():
            with suppress(zmq.Again):  # The protocols repeat what matters.
                self.socket.send(frame, zmq.DONTWAIT)

    def receive(self) -> Iterator[bytes]:
        return (frames[0] for frames in drain(self.socket))

    def keep(self, heard: float, *, redial_after: float, complain_after: float) -> None:
        """ZeroMQ gives up on some broken connections without a word, so a silent one is dialled anew."""
        now, token = monotonic(), self._options.token
        silence, patience = now - heard, redial_after if self._identity.address else _ROUTE_RETRY
        if silence > patience and now - self._dialled > patience:
            self._sockets.close(self.socket)
            self.socket = self._dial()
        unanswered = f"No answer from the coordinator at {token.host}:{token.port}"
        if silence > self._options.give_up:
            raise RunError(f"{unanswered} for {self._options.give_up:g} s. Giving up; its own log says why.")
        if silence > complain_after and not self._has_complained:
            self._say(f"{unanswered}. Still trying: is it running, is the port open, and is the token its own?")
        elif silence <= complain_after and self._has_complained:
            self._say("The coordinator answers.")
        self._has_complained = silence > complain_after

    def _dial(self) -> Socket:
        token = self._options.token
        line = self._sockets.client(zmq.DEALER, MAX_CONTROL_BYTES, {zmq.LINGER: _GOODBYE_MS})
        self._dialled = monotonic()
        if host := self._options.advertise or address_towards(token.host):
            self._identity.address = host if ":" in host else f"{host}:{self._port}"
        line.connect(f"tcp://{token.host}:{token.port}")
        return line
