"""Settings that were given and have no effect. Each gets a note and never an error: stored scenarios hold every key."""

from collections.abc import Iterator
from typing import Any

from dnspe.experiment.experiment import Experiment
from dnspe.experiment.scenario import Scenario

_GRAPH_KEYS = ("topology", "reach", "radius", "edges")
_TOPOLOGY_OF = {"reach": "ring", "radius": "geometric", "edges": "edges"}
_TUNING_KEYS = ("step_size", "forgetting", "clip")


def unused_settings(experiment: Experiment, *, over_sockets: bool) -> list[str]:
    reasons = {
        **_of_timing(experiment.scenario, over_sockets=over_sockets),
        **_of_graph(experiment),
        **_of_algorithms(experiment),
        **experiment.source.unused(experiment.asked),
    }
    usual = [dict(_flat(Scenario(**keys).model_dump(mode="json"))) for keys in ({}, experiment.source.defaults())]
    notes = []
    for key, value in _flat(experiment.asked.keys_set()):
        reason = reasons.get(key.partition(".")[0]) or reasons.get(key)
        if reason and all(value != defaults[key] for defaults in usual):
            notes.append(f"The setting {key} has no effect: {reason}.")
    return notes


def _flat(keys: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in keys.items():
        yield from _flat(value, f"{key}.") if isinstance(value, dict) and not prefix else [(prefix + key, value)]


def _of_timing(scenario: Scenario, *, over_sockets: bool) -> dict[str, str]:
    if not over_sockets:
        return dict.fromkeys(("rate", "deadline", "max_age"), "a simulation has no clock")
    return {} if scenario.mode == "async" else {"max_age": 'it belongs to mode = "async"'}


def _of_graph(experiment: Experiment) -> dict[str, str]:
    scenario = experiment.scenario
    exchanging = (*_GRAPH_KEYS, "weights", "loss")
    if len(experiment.names) == 1:
        return dict.fromkeys(exchanging, "a single node has no neighbours")
    if not experiment.uses_graph:
        return dict.fromkeys(exchanging, f"no neighbour is heard in {' or '.join(experiment.algorithms)}")
    if isinstance(scenario.weights, list):
        return dict.fromkeys(_GRAPH_KEYS, "the matrix of weights is the graph")
    return {
        key: f'it belongs to topology = "{topology}"'
        for key, topology in _TOPOLOGY_OF.items()
        if topology != scenario.topology
    }


def _of_algorithms(experiment: Experiment) -> dict[str, str]:
    read = {key for kind in experiment.kinds for key in kind.reads}
    reason = f"it is not used by {' or '.join(experiment.algorithms)}"
    return {key: reason for key in _TUNING_KEYS if key not in read}
