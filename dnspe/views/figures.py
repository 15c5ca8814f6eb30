"""Charts drawn by Matplotlib."""

import io
import warnings
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dnspe.views.charts import Chart

_MARKERS = {
    "circle": "o",
    "triangle-up": "^",
    "square": "s",
    "diamond": "D",
    "triangle-down": "v",
    "x": "X",
    "star": "*",
}
STYLE: Any = {
    "text.parse_math": False,  # A dollar in a node's name is a dollar.
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}


def render(charts: list[Chart], format_: str) -> bytes:
    file = io.BytesIO()
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(Figure(), charts).savefig(file, format=format_, dpi=150)
    return file.getvalue()


def draw(figure: Figure, charts: list[Chart]) -> Figure:
    columns = min(2, len(charts))
    rows = -(-len(charts) // columns)
    figure.set_layout_engine("constrained")  # Before any colour bar, which is placed to suit the engine.
    legend: dict[str, Any] = {}
    for index, chart in enumerate(charts, 1):
        is_last = index == len(charts)  # It takes what is left of its row, which would else look like an empty panel.
        axes = figure.add_subplot(rows, columns, (index, rows * columns if is_last else index))
        legend.update(panel(axes, chart))
    widths = sorted((8 + len(label) for label in legend), reverse=True)
    across = max(1, int(np.searchsorted(np.cumsum(widths), 60 * columns)))
    figure.set_size_inches(5.2 * columns, (3.5 if rows == 1 else 2.4 * rows) + 0.2 * -(-len(legend) // across))
    if legend:
        figure.legend(legend.values(), [f" {label}" for label in legend], loc="outside lower center", ncols=across)
    return figure


def panel(axes: Axes, chart: Chart) -> dict[str, Any]:
    """Gives the lines for a legend, by label."""
    axes.set(title=chart.title[:70], xlabel=chart.x_label, ylabel=chart.y_label)
    legend = {}
    for line in chart.lines:
        (drawn,) = axes.plot(
            line.x,
            np.where(np.abs(line.y) < 1e30, line.y, np.nan),
            color=line.colour,
            linewidth=line.width,
            linestyle=(0, (4, 3)) if line.dashed else "-",
            marker=_MARKERS.get(line.marker or ""),
            markevery=line.marked or None,
            markersize=6.5,
            markeredgecolor="white",
            markeredgewidth=0.6,
            label=line.label or None,
        )
        if line.label:
            legend[line.label] = drawn
    if image := chart.image:
        low, high = image.limits
        mesh = axes.pcolormesh(
            image.x_edges, image.y_edges, image.values, cmap="viridis", vmin=low, vmax=high, rasterized=True
        )
        axes.figure.colorbar(mesh, ax=axes, label=image.label)
    else:
        axes.grid(color="#E6E6E6", linewidth=0.6)
        axes.margins(x=0.01)
    if chart.log_x and len(chart.lines[0].x):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.xaxis.set_minor_formatter("")
    if chart.whole_x:
        axes.locator_params(axis="x", integer=True)
        axes.margins(x=0.03)
    if chart.y_ticks:
        axes.set_yticks([at for at, _ in chart.y_ticks], [label for _, label in chart.y_ticks])
    if chart.y_limits:
        axes.set_ylim(chart.y_limits)
    return legend
