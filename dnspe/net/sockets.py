"""Every socket is made here, because options set after bind or connect are silently ignored."""

import math
from collections.abc import Iterator
from socket import socket as plain_socket
from typing import Self

import zmq
from zmq.utils import z85

from dnspe.errors import InputError, RunError
from dnspe.net.token import Token

Socket = zmq.Socket[bytes]
MOST_AT_ONCE = 1_000  # Messages. A flood must not starve the reader's other work.
_DOMAIN = b"dnspe"
_OPTIONS: dict[int, int] = {
    zmq.LINGER: 0,
    zmq.BACKLOG: 1024,
    zmq.RECONNECT_IVL_MAX: 500,
    zmq.CONNECT_TIMEOUT: 2000,
    # TCP finds dead peers. ZMTP's own heartbeats can abort the process when a queue is full.
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 10,
    zmq.TCP_KEEPALIVE_INTVL: 5,
    zmq.TCP_KEEPALIVE_CNT: 3,
}


class Sockets:
    """A context whose sockets, if the token has a secret, talk only to holders of that token."""

    def __init__(self, token: Token) -> None:
        if token.secret and not (zmq.has("curve") and zmq.zmq_version_info() >= (4, 3, 3)):
            raise RunError("This pyzmq lacks a safe CURVE. Install its wheel: pip install --force-reinstall pyzmq")
        self._context = zmq.Context()
        self._poller = zmq.Poller()
        self._gate: Socket | None = None
        self.strangers = 0
        if token.secret:
            self._secret = {role: z85.encode(token.key(role)) for role in ("server", "client")}
            self._public = {role: zmq.curve_public(key) for role, key in self._secret.items()}
            self._gate = self._open(zmq.REP, 2**16, {})
            self._gate.bind("inproc://zeromq.zap.01")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._context.destroy()

    def server(self, kind: int, host: str, port: int, max_bytes: int, options: dict[int, int]) -> tuple[Socket, int]:
        """A bound socket and its port. Port 0 takes any that is free."""
        socket = self._open(kind, max_bytes, options)
        if self._gate is not None:
            socket.curve_secretkey, socket.curve_server = self._secret["server"], True
            # Without both of these, CURVE admits anyone whenever the gate is not answering.
            socket.zap_domain = _DOMAIN
            socket.set(zmq.ZAP_ENFORCE_DOMAIN, 1)
        try:
            socket.bind(f"tcp://{host}:{port or '*'}")
        except zmq.ZMQError as error:
            self.close(socket)
            raise InputError(
                f"Cannot listen on {host}:{port}: {zmq.strerror(error.errno or 0)}. Choose another --port or address."
            ) from None
        return socket, int(socket.get_string(zmq.LAST_ENDPOINT).rpartition(":")[2])

    def client(self, kind: int, max_bytes: int, options: dict[int, int]) -> Socket:
        socket = self._open(kind, max_bytes, options)
        if self._gate is not None:
            socket.curve_secretkey, socket.curve_publickey = self._secret["client"], self._public["client"]
            socket.curve_serverkey = self._public["server"]
        return socket

    def close(self, socket: Socket) -> None:
        self._poller.unregister(socket)
        socket.close(linger=0)

    def watch(self, bell: plain_socket) -> None:
        """Let `wait` end also when an ordinary socket can be read."""
        self._poller.register(bell, zmq.POLLIN)

    def wait(self, seconds: float) -> set[Socket]:
        """The sockets that can be read. All are polled, since one makes progress only when it is touched."""
        ready = {socket for socket, _ in self._poller.poll(math.ceil(max(seconds, 0) * 1000))}
        if self._gate is not None and self._gate in ready:
            for version, request, *_, mechanism, key in drain(self._gate):
                known = mechanism == b"CURVE" and key == z85.decode(self._public["client"])
                self.strangers += not known
                self._gate.send_multipart([version, request, b"200" if known else b"400", b"", b"", b""])
        return ready

    def _open(self, kind: int, max_bytes: int, options: dict[int, int]) -> Socket:
        socket = self._context.socket(kind)
        for option, value in {**_OPTIONS, zmq.MAXMSGSIZE: max_bytes, **options}.items():
            socket.set(option, value)
        self._poller.register(socket, zmq.POLLIN)
        return socket


def drain(socket: Socket) -> Iterator[list[bytes]]:
    """What is waiting."""
    for _ in range(MOST_AT_ONCE):
        try:
            yield socket.recv_multipart(zmq.DONTWAIT)
        except zmq.Again:
            return
