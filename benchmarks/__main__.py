"""`python -m benchmarks [NAME...]` prints a Markdown table."""

import sys

from dnspe.system.process import use_one_thread


def main(names: list[str]) -> None:
    use_one_thread()
    from benchmarks import answers, detection, live, network, scale  # NumPy must find the thread limit set.

    parts = (
        answers.answers,
        answers.day,
        network.pace,
        network.processes,
        scale.simulator,
        scale.nodes,
        scale.length,
        live.live,
        live.month,
        detection.detection,
    )
    by_name = {part.__name__: part for part in parts}
    if set(names) - set(by_name):
        sys.exit(f"Choose from: {', '.join(by_name)}.")
    print("| What | Measured | From | Target |\n|---|---|---|---|")
    for name in names or by_name:
        for row in by_name[name]():
            verdict = {None: "", True: ": met", False: ": **missed**"}[row.met]
            print(f"| {row.what} | {row.figure} | {row.beside} | {row.target}{verdict} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
