"""Distributed node-specific parameter estimation. The names in `__all__` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dnspe.errors import InputError
    from dnspe.figures import plot
    from dnspe.learner import Learner
    from dnspe.result import Result
    from dnspe.result_files import load_result
    from dnspe.scenario import Scenario
    from dnspe.scenario_file import load_scenario
    from dnspe.simulation import simulate
    from dnspe.sources.arrays import Arrays

__version__ = "0.1.0"
__all__ = ["Arrays", "InputError", "Learner", "Result", "Scenario", "load_result", "load_scenario", "plot", "simulate"]

# Loaded on first use, so that a node imports this package without pydantic or matplotlib.
_HOMES = {
    "Arrays": "sources.arrays",
    "InputError": "errors",
    "Learner": "learner",
    "Result": "result",
    "Scenario": "scenario",
    "load_result": "result_files",
    "load_scenario": "scenario_file",
    "plot": "figures",
    "simulate": "simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dnspe' has no attribute {name!r}")
    return getattr(import_module(f"dnspe.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
