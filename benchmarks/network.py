"""The processes: their pace against the baselines, what options cost, and 200 of them."""

import subprocess
import sys
from collections.abc import Iterator

from benchmarks.baselines import bare_zmq
from benchmarks.measure import BIN, Row, dnspe, interleaved, medians, typical

ATC = "run --algorithm atc"
ROUNDS, MPI_ROUNDS = 4_000, 2_000


def _bytes_a_round(line: str) -> int:
    node = dnspe(f"{line} --rounds 10").summary["nodes"][0]
    return int(node["bytes_sent"] // node["sent"])


def _mpi(library: str, rounds: int) -> float:
    program = [sys.executable, "-m", "benchmarks.baselines.mpi_atc", library, str(rounds)]
    return float(subprocess.check_output([str(BIN / "mpiexec"), "-host", "127.0.0.1", "-n", "10", *program]))


def pace() -> Iterator[Row]:
    size = _bytes_a_round(ATC)
    cases = {
        "ours": lambda: dnspe(f"{ATC} --rounds {ROUNDS}").rate,
        "limit": lambda: bare_zmq.rounds_per_second(ROUNDS, size),
        "placed": lambda: bare_zmq.rounds_per_second(ROUNDS, size, placed=True),
        "tcp": lambda: dnspe(f"{ATC} --rounds {ROUNDS} --transport tcp").rate,
        "floor": lambda: bare_zmq.rounds_per_second(ROUNDS, size, computing=True),
        "disropt": lambda: _mpi("disropt", 100),
        "mpi4py": lambda: _mpi("mpi4py", MPI_ROUNDS),
        "curve": lambda: dnspe(f"{ATC} --rounds {ROUNDS} --encrypt").rate,
        "web": lambda: dnspe(f"{ATC} --rounds {ROUNDS} --web-port 0").rate,
    }
    ours, limit, placed, tcp, floor, disropt, mpi, curve, web = medians(cases)

    def against(what: str, rate: float, other: float, least: float | None = None) -> Row:
        row = Row(what, f"{rate / other:.2f} times", f"{rate:,.0f} against {other:,.0f} rounds/s")
        return row if least is None else row._replace(target=f"{least:g} or more", met=rate / other >= least)

    yield against("`run` over ipc, to bare pyzmq over TCP", ours, limit, 0.7)
    yield against("`run` over TCP, to bare pyzmq over TCP", tcp, limit, 0.55)
    yield against("bare pyzmq with ATC's arithmetic, to without, both over TCP", floor, limit)
    yield against("bare pyzmq scheduled as our nodes are, to as the system would, both over TCP", placed, limit)
    yield against("`run` over ipc, to DISROPT over shared memory", ours, disropt, 10)
    yield against("`run` over ipc, to mpi4py over shared memory", ours, mpi)
    yield against("with CURVE, to without", curve, ours)
    yield against("with `--web` and a viewer, to without", web, ours)
    yield Row(
        "bytes that a node publishes a round", f"{size} for `atc`", f"{_bytes_a_round('run --algorithm rls')} for `rls`"
    )


def processes() -> Iterator[Row]:
    few, many = interleaved(
        {"few": lambda: dnspe(f"{ATC} --rounds {ROUNDS}"), "many": lambda: dnspe(f"{ATC} --rounds 400 --nodes 200")}
    ).values()
    small, large = 1e6 / typical(few, "rate") / 10, 1e6 / typical(many, "rate") / 200
    memory, share = typical(many, "node_mb"), typical(many, "cpu_share")
    beside = f"{large:.0f} against {small:.0f} µs"
    yield Row(
        "200 processes: time a node and round, to 10",
        f"{large / small:.2f} times",
        beside,
        "2.5 or less",
        large <= 2.5 * small,
    )
    yield Row("200 processes: resident a node", f"{memory:.0f} MB", "", "40 or less", 0 < memory <= 40)
    yield Row("200 processes: the coordinator's share of CPU time", f"{share:.0%}", "", "under 20%", share < 0.2)
