"""`coordinator --target`: one regression over sites that read their own tables."""

import signal
import time

import numpy as np

from dnspe.errors import InputError
from dnspe.estimators.sums import Model
from dnspe.experiment.scenario import Scenario
from dnspe.experiment.source import SYNTHETIC_KEYS
from dnspe.experiment.unused import without_effect
from dnspe.net.sites import MAX_MESSAGE_BYTES
from dnspe.system.process import stop_on_signal
from dnspe_coordinator.commands.common import Saver, read_scenario
from dnspe_coordinator.commands.listening import open_door, state_folder
from dnspe_coordinator.options import Listening, Output, Settings
from dnspe_coordinator.run.launcher import allow_connections
from dnspe_coordinator.sites.protocol import SitesProtocol
from dnspe_coordinator.sites.session import SitesSession
from dnspe_coordinator.terminal import say

# The answer does not depend on the graph, so it is one that spreads news in few hops.
POOLING_DEFAULTS = {"algorithms": ["rls"], "topology": "doubling"}
_NOT_IN_POOLING = {
    **dict.fromkeys(SYNTHETIC_KEYS, "it belongs to the synthetic scenes"),
    **dict.fromkeys(("step_size", "clip", "distrust"), "it is not used by rls"),
    **dict.fromkeys(("weights", "mode", "max_age", "rate"), "each node's sums are pooled once, and not averaged"),
    "runs": "recorded data has one run",
    "sweeps": "it belongs to real receivers",
}


def pooling(asked: Scenario, unused: dict[str, str]) -> tuple[Scenario, list[str]]:
    """The scenario as it will run, and notes on the keys that have no effect."""
    defaults = {**POOLING_DEFAULTS, **({"topology": "ring"} if "reach" in asked.model_fields_set else {})}
    return asked.with_defaults(defaults), without_effect(asked, {**_NOT_IN_POOLING, **unused}, POOLING_DEFAULTS)


def coordinate_sites(
    model: Model, settings: Settings, listening: Listening, output: Output, give_up: float | None
) -> int:
    model.check()
    asked = read_scenario(settings)
    scenario, notes = pooling(asked, {"rounds": "every site reads all of its table"})
    if "nodes" not in asked.model_fields_set:
        raise InputError("Say how many sites take part, with --nodes N.")
    if scenario.algorithms != ["rls"]:
        raise InputError("Sites pool their sums, which is what rls does. Leave --algorithm out.")
    allow_connections(scenario.nodes)
    protocol, saver = SitesProtocol(model, scenario, time.monotonic(), give_up), Saver(output)
    for note in notes:
        say(f"Note: {note}")
    with (
        stop_on_signal() as stop,
        open_door(listening, state_folder(listening), MAX_MESSAGE_BYTES, stop, flags=" --table FILE") as switchboard,
    ):
        session = SitesSession(protocol, switchboard)
        session.gather(stop)
        is_restart, was_stopped = stop.by == signal.SIGTERM, bool(stop)
        if protocol.verdict is None:
            protocol.conclude()
        if not is_restart:  # A service manager restarts with SIGTERM, so then the sites are told nothing, and stay.
            session.serve(lambda now: True)
        try:
            return _save(session, scenario, notes, saver, was_stopped=was_stopped)
        finally:
            limit = time.monotonic() + protocol.timing.deadline
            if not is_restart:
                session.serve(lambda now: not protocol.awaits_goodbye(now) or (bool(stop) and now > limit))


def _save(session: SitesSession, scenario: Scenario, notes: list[str], saver: Saver, *, was_stopped: bool) -> int:
    result, pool = session.result(), session.protocol.pool()
    if pool and (collinearity := pool.collinearity()):
        raise InputError(f"Over all sites, {collinearity}")
    result.scenario = scenario.changed({"runs": 1}).model_dump(mode="json")
    result.rounds = max(node["rows_used"] for node in result.nodes)
    result.curve_rounds = np.array([result.rounds])
    result.notes[:0] = notes
    if skipped := sum(node["rows_skipped"] for node in result.nodes):
        result.notes.append(f"The sites have skipped rows: {skipped:,} in all. Their own messages say why.")
    result.status = "interrupted" if was_stopped else result.status
    return saver.save(result)
