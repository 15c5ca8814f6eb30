"""The findings as tables. Results of release 0.1 lack some of the keys."""

from typing import Any

from dnspe.radio.times import short_span
from dnspe.views.tables import Table, level

Entry = dict[str, Any]
_CHANNEL = ["Centre (MHz)", "Width (kHz)", "Above floor (dB)"]
_SIGNAL = [*_CHANNEL, "Measured", "Time on"]
_NOISE = {
    "band": "raised in this part of the band",
    "time": "raised for a time",
    "floor": "above the other sites' floor",
}
_SPELLS_LISTED = 3


def sensors(findings: Entry) -> Table:
    rows = [
        [
            entry["sensor"],
            f"{megahertz(entry['low_hz'])} to {megahertz(entry['high_hz'])}",
            f"{entry['bins']:,}",
            f"{entry['sweeps']:,}",
            "no times" if entry["from"].startswith("sweep") else short_span(entry["from"], entry["to"]),
            entry["unit"],
            level(entry["threshold_db"]),
        ]
        for entry in findings.get("sensors", [])
    ]
    columns = ["Sensor", "Range (MHz)", "Bins", "Sweeps", "Time span", "Unit", "Threshold (dB)"]
    return Table("sensors", "What was read", columns, rows, (0, 1, 4, 5))


def broken(findings: Entry) -> Table:
    rows = [[entry["sensor"], entry["reason"]] for entry in findings["broken"]]
    return Table("broken", "Sensors that look broken", ["Sensor", "Why"], rows, (0, 1))


def noise(findings: Entry) -> Table:
    rows = [
        [entry["sensor"], _range(entry), level(entry["level_db"]), _NOISE[entry["kind"]], _times(entry)]
        for entry in findings.get("noisy_sites", [])
    ]
    columns = ["Sensor", "Range (MHz)", "By (dB)", "Its floor is", "When"]
    return Table("noise", "Broadband noise at one site", columns, rows, (0, 1, 3, 4))


def emitters(findings: Entry) -> Table:
    rows = [[entry["sensor"], *_signal(entry), _times(entry)] for entry in findings["emitters"]]
    return Table("emitters", "Emitters that only one sensor hears", ["Sensor", *_SIGNAL, "When"], rows, (0, 6))


def heard_by_few(findings: Entry) -> Table:
    rows = [[", ".join([e["sensor"], *e["also_heard_by"]]), *_signal(e), _times(e)] for e in findings["heard_by_few"]]
    return Table("few", "Signals that a minority hears", ["Heard by", *_SIGNAL, "When"], rows, (0, 6), is_detail=True)


def occupied(findings: Entry) -> Table:
    everyone = [entry["sensor"] for entry in findings.get("sensors", [])]
    rows = [[*_signal(entry), _hearers(entry, everyone), _times(entry)] for entry in findings["occupied"]]
    return Table("occupied", "Occupied channels", [*_SIGNAL, "Heard by", "When"], rows, (5, 6), is_detail=True)


def free(findings: Entry) -> Table:
    rows = [[_range(entry), *_channel(entry)[1:]] for entry in findings["free"]]
    return Table("free", "Free wherever it was measured", ["Range (MHz)", *_CHANNEL[1:]], rows, is_detail=True)


def free_by_site(findings: Entry) -> Table:
    by_site = findings.get("free_by_site", {})
    rows = [
        [name, ", ".join(map(_range, entries))] for name, entries in by_site.items() if entries and len(by_site) > 1
    ]
    return Table("free-by-site", "Free at each site", ["Sensor", "Ranges (MHz)"], rows, (0, 1), is_detail=True)


def channels(findings: Entry) -> Table:
    rows = [
        [_range(entry), "free" if entry["free"] else "in use" if entry["measured"] else "not measured at every site"]
        for entry in findings.get("channels", [])
    ]
    return Table("channels", "Channels", ["Range (MHz)", "At every site"], rows, (0, 1), is_detail=True)


def megahertz(hertz: float) -> str:
    return f"{hertz / 1e6:.3f}".rstrip("0").rstrip(".")


def _range(entry: Entry) -> str:
    return " to ".join(megahertz(entry["centre_hz"] + side * entry["width_hz"] / 2) for side in (-1, 1))


def _channel(entry: Entry) -> list[str]:
    return [f"{entry['centre_hz'] / 1e6:.3f}", f"{entry['width_hz'] / 1e3:,.1f}", level(entry["level_db"])]


def _signal(entry: Entry) -> list[str]:
    """The measured level is that of the signal's own sensor, or else the highest."""
    measured = entry.get("measured", {})
    shown = measured.get(entry.get("sensor")) or max(measured.values(), key=lambda own: own["level"], default=None)
    duty = f"{entry['duty']:.0%}" if entry["duty"] >= 0.01 else "<1%"
    return [*_channel(entry), f"{level(shown['level'])} {shown['unit']}" if shown else "", duty]


def _hearers(entry: Entry, everyone: list[str]) -> str:
    hearers = entry.get("heard_by", [])
    others = [name for name in everyone if name not in hearers]
    if hearers and len(others) < len(hearers):
        return f"all but {', '.join(others)}" if others else "all"
    return ", ".join(hearers)


def _times(entry: Entry) -> str:
    spells = entry.get("on", [])
    if entry["duty"] == 1 and len(spells) <= 1:
        return "throughout"
    listed = [short_span(spell["from"], spell["to"]) for spell in spells[:_SPELLS_LISTED]]
    return "; ".join(listed + [f"and {len(spells) - len(listed)} more"] * (len(spells) > len(listed)))
