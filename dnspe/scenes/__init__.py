"""Synthetic scenes, whose truth is known."""

from dnspe.experiment.scenario import Scenario
from dnspe.experiment.source import Source
from dnspe.scenes.spectrum import SyntheticSpectrum


def scene_of(scenario: Scenario) -> Source:
    """What a scenario runs on when it is given no data."""
    return SyntheticSpectrum(scenario)
