"""Settings that were given and have no effect. Each gets a note and never an error: stored scenarios hold every key."""

from collections.abc import Iterator
from typing import Any

from dnspe.experiment import graphs
from dnspe.experiment.experiment import Experiment
from dnspe.experiment.scenario import Scenario

_TUNING_KEYS = ("step_size", "forgetting", "clip")


def unused_settings(experiment: Experiment, *, over_sockets: bool) -> list[str]:
    reasons = {
        **_of_timing(experiment.scenario, over_sockets=over_sockets),
        **_of_graph(experiment),
        **_of_algorithms(experiment),
        **experiment.source.unused(experiment.asked),
    }
    return without_effect(experiment.asked, reasons, experiment.source.defaults())


def without_effect(asked: Scenario, reasons: dict[str, str], defaults: dict[str, Any]) -> list[str]:
    """A note for each key, or key in a table, that has a reason and differs from the usual and these defaults."""
    usual = [dict(_flat(Scenario(**keys).model_dump(mode="json"))) for keys in ({}, defaults)]
    notes = []
    for key, value in _flat(asked.keys_set()):
        reason = reasons.get(key.partition(".")[0]) or reasons.get(key)
        if reason and all(value != known[key] for known in usual):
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
    exchanging = (*graphs.KEYS, "weights", "loss")
    if len(experiment.names) == 1:
        return dict.fromkeys(exchanging, "a single node has no neighbours")
    if not experiment.uses_graph:
        return dict.fromkeys(exchanging, f"no neighbour is heard in {' or '.join(experiment.algorithms)}")
    return graphs.unused_keys(experiment.scenario)


def _of_algorithms(experiment: Experiment) -> dict[str, str]:
    read = {key for kind in experiment.kinds for key in kind.reads}
    reason = f"it is not used by {' or '.join(experiment.algorithms)}"
    return {key: reason for key in _TUNING_KEYS if key not in read}
