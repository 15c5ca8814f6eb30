"""Which charts go together in one figure."""

from dnspe.result import Result
from dnspe.views import spectra
from dnspe.views.charts import Chart, learning_curves

_SENSORS_SHOWN = 15


def figure_charts(result: Result) -> dict[str, list[Chart]]:
    """The panels of each figure that this result has."""
    figures = {"msd": learning_curves(result)}
    if spectra.is_measured(result):
        notable = {entry["sensor"] for kind in ("emitters", "broken") for entry in result.findings[kind]}
        nodes = sorted(
            sorted(range(len(result.nodes)), key=lambda node: result.nodes[node]["name"] not in notable)[
                :_SENSORS_SHOWN
            ]
        )
        figures["spectrum"] = [spectra.common_spectrum(result), *(spectra.own_spectrum(result, node) for node in nodes)]
        figures["waterfall"] = [spectra.waterfall(result, node) for node in (None, *nodes)]
    elif result.spectrum:
        figures["spectrum"] = [spectra.common_spectrum(result), spectra.own_spectrum(result, int(result.msd_nodes[0]))]
    return figures
