"""What real receivers heard, as words, tables and figures."""

from typing import Any

from dnspe.views import spectra
from dnspe.views.charts import Chart
from dnspe.views.presentation import Presentation
from dnspe.views.tables import Table, counted, level

_SENSORS_SHOWN = 15


class SurveyPresentation(Presentation):
    def charts(self) -> list[Chart]:
        return [spectra.common_spectrum(self.result), spectra.waterfall(self.result, None), *super().charts()]

    def node_charts(self, node: int) -> list[Chart]:
        return [spectra.own_spectrum(self.result, node), spectra.waterfall(self.result, node)]

    def figures(self) -> dict[str, list[Chart]]:
        result, names = self.result, self.result.names
        notable = {entry["sensor"] for kind in ("emitters", "broken") for entry in result.findings[kind]}
        nodes = sorted(sorted(range(len(names)), key=lambda node: names[node] not in notable)[:_SENSORS_SHOWN])
        return {
            **super().figures(),
            "spectrum": [spectra.common_spectrum(result), *(spectra.own_spectrum(result, node) for node in nodes)],
            "waterfall": [spectra.waterfall(result, node) for node in (None, *nodes)],
        }

    def _tables(self) -> list[Table]:
        return _findings(self.result.findings)

    def _verdict(self) -> str:
        findings = self.result.findings
        names = [entry["sensor"] for entry in findings["broken"]]
        broken = f" {', '.join(names)} {'looks' if len(names) == 1 else 'look'} broken." if names else ""
        return (
            f"The common spectrum has {counted(len(findings['occupied']), 'occupied channel')}, and there "
            f"{'is' if len(findings['emitters']) == 1 else 'are'} {counted(len(findings['emitters']), 'emitter')} "
            f"that only one sensor hears.{broken}"
        )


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
        Table("few", "Signals that a minority hears", ["Sensor", *channel, "Also heard by"], few, (0, 5), True),
        Table("occupied", "Occupied channels", channel, list(map(_channel, findings["occupied"])), (), True),
        Table("free", "Free channels", channel[:3], list(map(_channel, findings["free"])), (), True),
    ]
