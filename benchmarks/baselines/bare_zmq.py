"""The limit: processes that pass bytes around the ring in lock-step over PUB/SUB, and compute nothing."""

import multiprocessing
import time
from multiprocessing.connection import Connection

import zmq


def _node(launcher: Connection, rounds: int, size: int) -> None:
    with zmq.Context() as context, context.socket(zmq.XPUB) as publisher, context.socket(zmq.SUB) as subscriber:
        publisher.xpub_verbose = 1
        launcher.send(publisher.bind_to_random_port("tcp://127.0.0.1"))
        ports = launcher.recv()
        subscriber.subscribe(b"")
        for port in ports:
            subscriber.connect(f"tcp://127.0.0.1:{port}")
        for _ in ports:
            publisher.recv()
        launcher.send("ready")
        launcher.recv()
        # A neighbour is at most one round ahead, so a round's parity tells its messages from the next round's.
        messages, arrived = [bytes([parity]) * size for parity in (0, 1)], [0, 0]
        for round_ in range(rounds):
            parity = round_ & 1
            publisher.send(messages[parity])
            while arrived[parity] < len(ports):
                arrived[subscriber.recv()[0]] += 1
            arrived[parity] = 0
        launcher.send("done")
        launcher.recv()


def rounds_per_second(nodes: int, rounds: int, size: int) -> float:
    context = multiprocessing.get_context("fork")  # As dnspe starts its nodes.
    ours, theirs = zip(*(context.Pipe() for _ in range(nodes)), strict=True)
    processes = [context.Process(target=_node, args=(end, rounds, size), daemon=True) for end in theirs]
    for process in processes:
        process.start()
    ports = [pipe.recv() for pipe in ours]
    for node, pipe in enumerate(ours):
        pipe.send([ports[(node + offset) % nodes] for offset in (-2, -1, 1, 2)])
    times = []
    for _ in ("start", "end"):
        for pipe in ours:
            pipe.recv()
        times.append(time.perf_counter())
        for pipe in ours:
            pipe.send("go")
    for process in processes:
        process.join()
    return rounds / (times[1] - times[0])
