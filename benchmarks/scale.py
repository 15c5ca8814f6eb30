"""The simulator against the textbook, and how time and memory grow."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks.baselines import compiled, textbook
from benchmarks.measure import Row, Usage, dnspe, interleaved, medians, timed, typical
from examples.make_sweeps import write_recordings


def simulator() -> Iterator[Row]:
    compiled_loop = compiled.compiled()
    cases = {
        "textbook": lambda: timed(lambda: textbook.one_run(2_000)) * 5 * 50,
        "all cores": lambda: dnspe("simulate").seconds,
        "one core": lambda: dnspe("simulate --workers 1").seconds,
        "compiled": lambda: timed(lambda: compiled_loop(50, 10_000)),
    }
    loop, ours, alone, fastest = medians(cases)
    what = "the paper's experiment: speed, to the textbook loop"
    yield Row(what, f"{loop / ours:.0f} times", f"{ours:.1f} against {loop:.0f} s", "100 or more", loop >= 100 * ours)
    yield Row("the same on one core", f"{loop / alone:.0f} times", f"{alone:.1f} s")
    yield Row(
        "its time on one core, to a loop compiled by Numba",
        f"{alone / fastest:.1f} times",
        f"{alone:.1f} against {fastest:.1f} s",
    )


def nodes() -> Iterator[Row]:
    line = "simulate --runs 1 --rounds 150 --workers 1 --nodes"
    empty, small, large = interleaved({n: partial(dnspe, f"{line} {n}") for n in ("30", "1000", "10000")}).values()
    time = typical(large, "seconds") / typical(small, "seconds") / 10
    few, many = (typical(usages, "peak_mb") for usages in (small, large))
    memory = (many - typical(empty, "peak_mb")) / (few - typical(empty, "peak_mb")) / 10
    beside = f"{typical(large, 'seconds'):.1f} against {typical(small, 'seconds'):.2f} s"
    yield Row("10,000 simulated nodes: time a node, to 1,000", f"{time:.2f} times", beside, "1.5 or less", time <= 1.5)
    beside = f"{many:.0f} against {few:.0f} MB, less {typical(empty, 'peak_mb'):.0f} at 30 nodes"
    yield Row(
        "10,000 simulated nodes: memory a node, to 1,000", f"{memory:.2f} times", beside, "1.5 or less", memory <= 1.5
    )


def _tenfold(what: str, usual: Callable[[], Usage], longer: Callable[[], Usage], span: str = "seconds") -> Row:
    short, long = interleaved({"usual": usual, "longer": longer}).values()
    time, memory = (typical(long, figure) / typical(short, figure) for figure in (span, "peak_mb"))
    beside = f"{typical(long, span):.0f} s, {typical(long, 'peak_mb'):.0f} MB"
    return Row(
        what,
        f"time {time:.1f}, memory {memory:.2f} times",
        beside,
        "12 and 1.15 or less",
        time <= 12 and memory <= 1.15,
    )


def length() -> Iterator[Row]:
    for command, line in (("run", "run --algorithm atc --nodes 4"), ("simulate", "simulate --runs 5")):
        usual, longer = (partial(dnspe, f"{line} --rounds {rounds}") for rounds in (3_000, 30_000))
        yield _tenfold(f"ten times the rounds in `{command}`", usual, longer)
    with tempfile.TemporaryDirectory() as folder:
        files = []
        for sweeps in (180, 1_800):
            write_recordings(Path(folder, str(sweeps)), sweeps=sweeps)
            files.append(sorted(Path(folder, str(sweeps)).glob("*.csv")))
        usual, longer = (partial(dnspe, "sweeps", *paths) for paths in files)
        yield _tenfold("ten times the recording", usual, longer, "whole")  # Most of its work comes before the rounds.
