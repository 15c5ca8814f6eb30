"""A scenario and a source, checked against each other and resolved into what the nodes need."""

import numpy as np

from dnspe import graphs
from dnspe.ensemble import Recipe
from dnspe.errors import InputError
from dnspe.estimators import ALGORITHMS
from dnspe.estimators.base import Estimator, Tuning
from dnspe.model import Array
from dnspe.scenario import Scenario
from dnspe.sources.base import Source
from dnspe.sources.spectrum import SyntheticSpectrum

MAX_PARAMETERS = 50_000_000  # Of all nodes in one run.


class Experiment:
    def __init__(self, scenario: Scenario, source: Source | None = None, *, default_runs: int = 1) -> None:
        if source is None:
            rows = len(scenario.spectrum.users) + len(scenario.groups) + 1
            if scenario.nodes * rows * scenario.spectrum.bases > MAX_PARAMETERS:
                raise InputError(f"This scene has over {MAX_PARAMETERS:,} parameters. Lower nodes or bases.")
            source = SyntheticSpectrum(scenario)
        self.source, self.names = source, source.names
        self.steps = source.steps
        self.runs = (scenario.runs or default_runs) if source.repeatable else 1
        scenario = scenario if source.repeatable else self._for_data(scenario)
        self.scenario = scenario.changed({"runs": self.runs})
        self.kinds = [ALGORITHMS[name] for name in scenario.algorithms]
        self._check_algorithms()
        self.links = graphs.build_links(scenario, self.names)
        self.membership = source.membership()
        for name, members in zip(source.layout.groups, self.membership, strict=True):
            apart = graphs.separation(self.links, members, self.names)
            if apart:
                raise InputError(
                    f"The members of group {name!r} are not connected: {apart} through other members. "
                    "Add an edge, or split the group."
                )
        self.recipe = Recipe(
            scenario.algorithms,
            source.layout,
            Tuning(self._step_sizes(), source.noise_variance(), scenario.forgetting, scenario.clip),
            self.links,
            [self._weights(kind) for kind in self.kinds],
            scenario.weights == "relative-variance",
            scenario.loss,
            scenario.seed,
            source.repeats,
        )

    def _for_data(self, scenario: Scenario) -> Scenario:
        """Recorded data decides the nodes and the rounds, though the user may stop it early."""
        given, source, nodes = scenario.model_fields_set, self.source, len(self.names)
        if "nodes" in given and scenario.nodes != nodes:
            raise InputError(f"nodes is {scenario.nodes}, but the data has {nodes}. Leave that setting out.")
        if scenario.groups:
            raise InputError("groups belong to the synthetic scene. Leave them out with your own data.")
        if "rounds" in given and scenario.rounds != "endless":
            self.steps = min(self.steps or scenario.rounds, max(1, scenario.rounds // source.repeats))
        defaults = dict(source.defaults())
        if "topology" in given:
            defaults.pop("weights", None)
        rounds = "endless" if self.steps is None else self.steps * source.repeats
        return scenario.with_defaults(defaults).changed({"nodes": nodes, "rounds": rounds})

    def _check_algorithms(self) -> None:
        for name, kind in zip(self.scenario.algorithms, self.kinds, strict=True):
            if self.source.layout.groups and not kind.takes_groups:
                raise InputError(
                    f"{name} cannot estimate parameters shared by a group. Use atc or cta, or remove the groups."
                )
            if self.source.has_gaps and not kind.takes_gaps:
                raise InputError(f"{name} needs to know the gains, and real receivers do not. Use robust.")

    def _step_sizes(self) -> Array:
        step_size, nodes = self.scenario.step_size, len(self.names)
        if isinstance(step_size, list) and len(step_size) != nodes:
            raise InputError(f"step_size has {len(step_size)} values; give one, or {nodes}: one a node.")
        return np.full(nodes, step_size, float)

    def _weights(self, kind: type[Estimator]) -> Array:
        rule = self.scenario.weights or kind.default_weights
        if rule == "relative-variance":  # Where it applies, it starts from these.
            rule = kind.default_weights
        everyone = np.ones(len(self.names), bool)
        return np.array([graphs.link_weights(self.links, rule, members) for members in (everyone, *self.membership)])
