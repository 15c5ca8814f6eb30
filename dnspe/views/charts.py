"""What to draw, apart from how: Matplotlib draws these for files, and Plotly for the pages."""

from dataclasses import dataclass, field, replace

import numpy as np

from dnspe.estimators import ALGORITHMS
from dnspe.estimators.model import Array
from dnspe.results.result import Result
from dnspe.views.tables import part_title

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7", "#000000", "#999999"]
MARKERS = ["circle", "triangle-up", "square", "diamond", "triangle-down", "x", "star"]
_INK = "#222222"
_POINTS = 700
ROUNDING_DB = -200  # Below this a curve shows nothing but rounding, as when all nodes hear all.
_MARKERS_A_LINE = 7


@dataclass(frozen=True)
class Line:
    label: str  # Empty: not in the legend.
    x: Array
    y: Array  # NaN breaks the line.
    colour: str
    width: float = 1.5  # Zero: markers alone.
    dashed: bool = False
    marker: str | None = None
    marked: list[int] = field(default_factory=list)  # The points that get the marker.


@dataclass(frozen=True)
class Image:
    x_edges: Array
    y_edges: Array
    values: Array  # (y, x)
    limits: tuple[float, float]
    label: str


@dataclass(frozen=True)
class Chart:
    name: str
    title: str
    x_label: str
    y_label: str
    lines: list[Line] = field(default_factory=list)
    log_x: bool = False
    y_limits: tuple[float, float] | None = None
    image: Image | None = None
    y_ticks: list[tuple[float, str]] = field(default_factory=list)  # In place of the usual numbers.


def algorithm_line(name: str, x: Array, y: Array) -> Line:
    """Curves can lie on each other, as ATC and CTA do. So widths differ, and each has its markers elsewhere."""
    style = list(ALGORITHMS).index(name)
    width = 3.4 if name in ("atc", "rls") else 1.5
    return Line(
        name, x, y, COLOURS[style % len(COLOURS)], width, False, MARKERS[style % len(MARKERS)], _marked(len(x), style)
    )


def _marked(points: int, style: int) -> list[int]:
    places = (np.arange(_MARKERS_A_LINE) + (0.3 + 0.38 * style) % 1) / _MARKERS_A_LINE
    return sorted(set((places * points).astype(int).tolist())) if points else []


def _sample(rounds: Array, log: bool) -> Array:
    if not len(rounds):
        return np.zeros(0, int)
    wanted = (np.geomspace if log else np.linspace)(rounds[0], rounds[-1], _POINTS)
    return np.unique(np.minimum(np.searchsorted(rounds, wanted), len(rounds) - 1))


def _wants_log(result: Result) -> bool:
    """Least squares has done most of its learning before LMS begins to."""
    return any(ALGORITHMS[name].settles for name in result.curves) and "global" in next(iter(result.curves.values()))


def learning_curves(result: Result, log: bool | None = None) -> list[Chart]:
    log = _wants_log(result) if log is None else log
    chosen = _sample(result.curve_rounds, log)
    rounds, charts = result.curve_rounds[chosen], []
    for part in next(iter(result.curves.values())):
        lines = [
            algorithm_line(name, rounds, np.maximum(curves[part][chosen], ROUNDING_DB))
            for name, curves in result.curves.items()
        ]
        if log and len(rounds):  # Even on the page, not among the points.
            spots = np.geomspace(rounds[0], rounds[-1], len(rounds))
            lines = [
                replace(line, marked=np.searchsorted(rounds, spots[line.marked] - 1e-6).tolist()) for line in lines
            ]
        lines.sort(key=lambda line: -line.width)
        for index, curves in enumerate(result.theory.values()):
            lines.append(Line("" if index else "theory", rounds, curves[part][chosen], _INK, 0.9, dashed=True))
        unit = "MSD" if "MSD" in part_title(part) else "Mean square"
        charts.append(Chart(f"curve-{part}", part_title(part), "Round", f"{unit} (dB)", lines, log))
    return charts


def compared_curves(results: dict[str, Result]) -> list[Chart]:
    """A colour for each result, and a marker for each algorithm."""
    log = any(map(_wants_log, results.values()))
    several = len({name for result in results.values() for name in result.curves}) > 1
    charts: dict[str, Chart] = {}
    for index, (label, result) in enumerate(results.items()):
        colour = COLOURS[index % len(COLOURS)]
        for chart in learning_curves(result, log):
            lines = charts.setdefault(chart.name, replace(chart, lines=[])).lines
            for line in chart.lines:
                if not line.dashed:
                    marked = (
                        np.clip(np.add(line.marked, index * len(line.x) // 40), 0, len(line.x) - 1).astype(int).tolist()
                    )
                    lines.append(
                        replace(
                            line,
                            label=f"{label}, {line.label}" if several else label,
                            colour=colour,
                            width=1.4,
                            marked=marked,
                        )
                    )
    return list(charts.values())
