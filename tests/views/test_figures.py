import matplotlib
import pytest
from matplotlib import pyplot

import dnspe
from dnspe.views.figures import render
from dnspe.views.kinds import present
from tests.support.results import simulated


@pytest.fixture(scope="module")
def result():
    return simulated(rounds=50)


def test_curves_that_coincide_differ_in_width_and_markers(result):
    matplotlib.use("agg")
    axes = dnspe.plot(result).axes[0]
    atc, cta, *_, theory = axes.lines
    assert (axes.get_xlabel(), axes.get_ylabel(), theory.get_linestyle()) == ("Round", "MSD (dB)", "--")
    assert atc.get_linewidth() > 2 * cta.get_linewidth()
    assert not set(atc.get_markevery()) & set(cta.get_markevery())
    pyplot.close("all")


@pytest.mark.parametrize(("format_", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_figures_for_a_paper(result, format_, start):
    assert render(present(result).figures()["spectrum"], format_).startswith(start)
