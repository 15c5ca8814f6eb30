"""A result in a sentence or two, and in tables of plain text."""

from dataclasses import dataclass
from typing import Any

from dnspe.net.wire import REJECTIONS
from dnspe.result import Result

_MAX_NODE_ROWS = 500


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    columns: list[str]
    rows: list[list[str]]
    text_columns: tuple[int, ...] = (0,)  # The others hold numbers.


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def part_title(part: str) -> str:
    if part.startswith("group:"):
        return f"MSD of group {part.removeprefix('group:')}"
    return {"global": "Global MSD", "local": "Local MSD"}.get(part, part.capitalize())


def level(value: float | None) -> str:
    return "" if value is None else f"{value:.1f}"


def outcome(result: Result) -> str:
    nodes, runs = len(result.nodes), result.scenario["runs"]
    verb = {"running": "are at round", "interrupted": "were interrupted after round", "diverged": "stopped at round"}
    progress = (
        f"{verb[result.status]} {result.rounds:,}"
        if result.status in verb
        else f"ran {counted(result.rounds, 'round')}"
    )
    if nodes == 1:
        progress = progress.replace("are ", "is ").replace("were ", "was ")
    first = f"{counted(nodes, 'node')} {progress}" + f", in {runs} runs" * (runs > 1)
    first += f", with {counted(len(result.faults), 'fault')}" * bool(result.faults)
    return f"{first}. {result.failure or _verdict(result)}".strip()


def _verdict(result: Result) -> str:
    if findings := result.findings:
        names = [entry["sensor"] for entry in findings["broken"]]
        broken = f" {', '.join(names)} {'looks' if len(names) == 1 else 'look'} broken." if names else ""
        return (
            f"The common spectrum has {counted(len(findings['occupied']), 'occupied channel')}, and there "
            f"{'is' if len(findings['emitters']) == 1 else 'are'} {counted(len(findings['emitters']), 'emitter')} "
            f"that only one sensor hears.{broken}"
        )
    finals = {name: value for name in result.curves if (value := result.final(name)) is not None}
    if finals:
        best = min(finals, key=finals.__getitem__)
        rank = "the lowest global MSD," if len(finals) > 1 else "a global MSD of"
        verdict = f"{best} has {rank} {finals[best]:.1f} dB"
        if best != "noncooperative" and "noncooperative" in finals:
            verdict += f", {finals['noncooperative'] - finals[best]:.1f} dB below no cooperation"
        if len(result.msd_nodes) < len(result.nodes):
            left = [result.nodes[node]["name"] for node in result.msd_nodes]
            verdict += f", taken over {counted(len(left), 'node')}" + f": {', '.join(left)}" * (len(left) <= 12)
        return verdict + "."
    if result.settling_rounds:
        return f"When the data ended, averaging went on for {counted(result.settling_rounds, 'round')}."
    return ""


def tables(result: Result) -> list[Table]:
    """Those that have rows, the most telling first."""
    found = [*_findings(result.findings), *_coefficients(result), _finals(result), _faults(result)]
    return [table for table in found if table.rows]


def _finals(result: Result) -> Table:
    parts = list(next(iter(result.curves.values())))
    predicted = [part for part in parts[:2] if result.theory and len(result.curve_rounds)]
    rows = [
        [name, *(level(result.final(name, part)) for part in parts)]
        + [level(result.theory[name][part][-1]) if name in result.theory else "" for part in predicted]
        for name in result.curves
    ]
    columns = ["Algorithm", *(f"{part_title(part)} (dB)" for part in parts), *(f"Theory, {part}" for part in predicted)]
    return Table("msd", "At the last round", columns, [] if result.findings else rows)


def _coefficients(result: Result) -> list[Table]:
    values: dict[tuple[str, str], list[float]] = {}
    for entry in result.coefficients:
        values.setdefault((entry["scope"], entry["name"]), []).append(entry["value"])
    shared = [
        [name, f"{sum(row) / len(row):.6g}", f"{max(row) - min(row):.1g}"]
        for (scope, name), row in values.items()
        if scope == "global"
    ]
    local = {name: row for (scope, name), row in values.items() if scope == "local"}
    own = [[node, *(f"{row[at]:.6g}" for row in local.values())] for at, node in enumerate(result.names) if local]
    return [
        Table("global", "Global coefficients", ["Column", "Value", "Spread over nodes"], shared),
        Table("local", "Local coefficients", ["Node", *local], own),
    ]


def _channel(entry: dict[str, Any]) -> list[str]:
    cells = [f"{entry['centre_hz'] / 1e6:.3f}", f"{entry['width_hz'] / 1e3:,.1f}", level(entry["level_db"])]
    return [*cells, f"{entry['duty']:.0%}"] if "duty" in entry else cells


def _times(intervals: list[dict[str, str]]) -> str:
    spans = []
    for interval in intervals[:3]:
        start, end = (interval[side][:19].replace("T", " ") for side in ("from", "to"))
        spans.append(start if start == end else f"{start} to {end[11:] if end[:10] == start[:10] else end}")
    return "; ".join(spans) + f"; and {len(intervals) - 3} more" * (len(intervals) > 3)


def _findings(findings: dict[str, Any]) -> list[Table]:
    if not findings:
        return []
    channel = ["Centre (MHz)", "Width (kHz)", "Above floor (dB)", "Time on"]
    own = [[e["sensor"], *_channel(e), _times(e["on"])] for e in findings["emitters"]]
    few = [[e["sensor"], *_channel(e), ", ".join(e["also_heard_by"])] for e in findings["heard_by_few"]]
    return [
        Table(
            "broken",
            "Sensors that look broken",
            ["Sensor", "Why"],
            [[e["sensor"], e["reason"]] for e in findings["broken"]],
            (0, 1),
        ),
        Table("emitters", "Emitters that only one sensor hears", ["Sensor", *channel, "When"], own, (0, 5)),
        Table("few", "Signals that a minority hears", ["Sensor", *channel, "Also heard by"], few, (0, 5)),
        Table("occupied", "Occupied channels", channel, list(map(_channel, findings["occupied"])), ()),
        Table("free", "Free channels", channel[:3], list(map(_channel, findings["free"])), ()),
    ]


def _faults(result: Result) -> Table:
    lasting = "now" if result.status == "running" else "the end"
    rows = [
        [
            fault["what"],
            f"{fault['from_round']:,}",
            lasting if fault["to_round"] is None else f"{fault['to_round']:,}",
            fault["time"][:19].replace("T", " "),
        ]
        for fault in result.faults
    ]
    return Table("faults", "Faults", ["What happened", "From round", "To", "Time"], rows)


def node_table(result: Result) -> Table:
    """Only nodes that were processes have rows."""
    counters = ["sent", "received", "lost", "missed"]
    rows = [
        [
            node["name"],
            node["state"],
            node["host"] or "",
            f"{node['rounds_per_second']:,.0f}",
            *(f"{node.get(counter, 0):,}" for counter in counters),
            f"{sum(node.get(reason, 0) for reason in REJECTIONS):,}",
        ]
        for node in result.nodes[:_MAX_NODE_ROWS]
        if "state" in node
    ]
    return Table(
        "nodes",
        "Nodes",
        ["Node", "State", "Host", "Rounds/s", *map(str.capitalize, counters), "Rejected"],
        rows,
        (0, 1, 2),
    )


def comparison(results: dict[str, Result]) -> Table:
    parts = list(dict.fromkeys(part for result in results.values() for part in next(iter(result.curves.values()))))
    rows = [
        [label, name, result.status, f"{result.rounds:,}", *(level(result.final(name, part)) for part in parts)]
        for label, result in results.items()
        for name in result.curves
    ]
    columns = ["Result", "Algorithm", "Status", "Rounds", *(f"{part_title(part)} (dB)" for part in parts)]
    return Table("comparison", "At the last round", columns, rows, (0, 1, 2))
