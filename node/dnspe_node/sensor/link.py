"""The thin layer that joins the sensor's protocol to ZeroMQ, to its receiver and to its output."""

import time
from contextlib import suppress
from dataclasses import dataclass

import zmq

from dnspe.errors import InputError
from dnspe.net.live import MAX_MESSAGE_BYTES, Neighbour, Now
from dnspe.net.sockets import Socket, Sockets, drain
from dnspe.radio.reader import Sweep
from dnspe.system.outlet import Outlet
from dnspe.system.process import Stop
from dnspe_node.lines import CoordinatorLine, Options, Publisher, Say
from dnspe_node.sensor.protocol import SensorProtocol
from dnspe_node.sensor.reader import SweepReader
from dnspe_node.sensor.spool import Spool

_LONGEST_SLEEP = 0.25  # A signal does not end a poll.
_RECONNECT_MS = 2_000  # A neighbour that is away costs little.


def _now() -> Now:
    return Now(time.monotonic(), time.time())


@dataclass
class _Subscription:
    """One socket for each neighbour, so that it is known whose message has come."""

    socket: Socket
    address: str
    dialled: float


class SensorLink:
    def __init__(self, sockets: Sockets, options: Options, spool: Spool, reader: SweepReader, say: Say) -> None:
        self._sockets = sockets
        self._reader = reader
        self._say = say
        self._output = Outlet(1)
        self._publisher = _publisher(sockets, options, spool)
        self.protocol = SensorProtocol(options.identity(), spool, reader.reading, _now(), is_file=reader.is_file)
        self._line = CoordinatorLine(sockets, options, self.protocol.identity, self._publisher.port, say)
        self._subscriptions: dict[str, _Subscription] = {}
        self._told_of_output = False
        sockets.watch(reader.bell)

    def run(self, stop: Stop) -> None:
        protocol = self.protocol
        try:
            while not stop and not protocol.is_done:
                due = protocol.tick(_now())
                self._flush()
                self._receive(min(due - time.monotonic(), _LONGEST_SLEEP))
                deadline = protocol.timing.deadline
                self._line.keep(protocol.coordinator_heard, redial_after=deadline, complain_after=deadline)
                self._keep_neighbours(_now())
        finally:
            if not protocol.is_done:
                self._read()
                protocol.stop(_now())
            self._flush()
            self._output.close()

    def _receive(self, seconds: float) -> None:
        protocol = self.protocol
        ready = self._sockets.wait(seconds)
        if self._line.socket in ready:
            for frame in self._line.receive():
                protocol.from_coordinator(frame, _now())
        if self._publisher.socket in ready and self._publisher.has_new_subscriber():
            protocol.subscribed(_now())
        for name, subscription in self._subscriptions.items():
            for frames in drain(subscription.socket) if subscription.socket in ready else ():
                protocol.from_neighbour(name, frames[0], _now())
        self._reader.silence_bell()
        self._read()

    def _read(self) -> None:
        for item in self._reader.take() if self.protocol.wants_sweeps(_now()) else ():
            if isinstance(item, Sweep):
                self.protocol.take(item, _now())
            else:
                self.protocol.input_ended(item.error, _now())
            if not self.protocol.wants_sweeps(_now()):
                break

    def _flush(self) -> None:
        protocol = self.protocol
        for frame in protocol.to_neighbours:
            self._publisher.socket.send(frame)
        self._line.send(protocol.to_coordinator)
        for line in protocol.lines:
            self._output.write(line)
        if self._output.dropped and not self._told_of_output:
            self._told_of_output = True
            protocol.news.append(
                "Nobody reads standard output, so lines of it are dropped. The archive has the sweeps."
            )
        for news in protocol.news:
            self._say(news)
        for box in (protocol.to_neighbours, protocol.to_coordinator, protocol.lines, protocol.news):
            box.clear()

    def _keep_neighbours(self, now: Now) -> None:
        """ZeroMQ gives up on some broken connections without a word, so a silent one is dialled anew."""
        wanted = {neighbour.name: neighbour for neighbour in self.protocol.plan.neighbours}
        unheard, patience = self.protocol.unheard(now), self.protocol.timing.deadline
        for name, subscription in list(self._subscriptions.items()):
            has_moved = name not in wanted or wanted[name].address != subscription.address
            if has_moved or (name in unheard and now.steady - subscription.dialled > patience):
                self._sockets.close(self._subscriptions.pop(name).socket)
        for name in wanted.keys() - self._subscriptions.keys():
            self._subscriptions[name] = self._subscribe(wanted[name], now)

    def _subscribe(self, neighbour: Neighbour, now: Now) -> _Subscription:
        socket = self._sockets.client(zmq.SUB, MAX_MESSAGE_BYTES, {zmq.RECONNECT_IVL_MAX: _RECONNECT_MS})
        socket.subscribe(b"")
        with suppress(zmq.ZMQError):  # A bad address shows up as an unheard neighbour.
            socket.connect(f"tcp://{neighbour.address}")
        return _Subscription(socket, neighbour.address, now.steady)


def _publisher(sockets: Sockets, options: Options, spool: Spool) -> Publisher:
    """On its last port if that is free, so that its neighbours find it again without the coordinator."""
    try:
        publisher = Publisher(sockets, options.bind, options.port or spool.kept.get("port", 0))
    except InputError:
        publisher = Publisher(sockets, options.bind, options.port)
    spool.keep("port", publisher.port)
    return publisher
