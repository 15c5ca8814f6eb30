"""A scenario and a source, checked against each other and resolved into what the nodes need."""

import numpy as np

from dnspe.errors import InputError
from dnspe.estimators import ALGORITHMS
from dnspe.estimators.base import Estimator, Tuning
from dnspe.estimators.combination import Links
from dnspe.estimators.ensemble import Recipe
from dnspe.estimators.model import Array
from dnspe.experiment import graphs
from dnspe.experiment.scenario import Scenario
from dnspe.experiment.source import Source


class Experiment:
    def __init__(self, scenario: Scenario, source: Source, *, default_runs: int = 1) -> None:
        self.asked = scenario
        self.scenario = scenario = source.resolve(scenario, default_runs)
        self.source = source
        self.names = source.names
        self.layout = source.layout
        self.repeats = source.form.repeats
        self.steps = None if scenario.rounds == "endless" else scenario.rounds // self.repeats
        self.runs = scenario.runs or default_runs
        self.algorithms = scenario.algorithms
        self.kinds = [ALGORITHMS[name] for name in self.algorithms]
        self._check_algorithms()
        self.uses_graph = any(kind.cooperates and not kind.fused for kind in self.kinds)
        self.links = self._links()
        self.membership = source.membership()
        self._check_groups()
        self.step_sizes = self._step_sizes()
        self.recipe = Recipe(
            algorithms=self.algorithms,
            layout=self.layout,
            tuning=Tuning(self.step_sizes, source.noise_variance(), scenario.forgetting, scenario.clip),
            links=self.links,
            weights=[self._weights(kind) for kind in self.kinds],
            adaptive=scenario.weights == "relative-variance",
            loss=scenario.loss,
            seed=scenario.seed,
            repeats=self.repeats,
        )

    def _check_algorithms(self) -> None:
        for name, kind in zip(self.algorithms, self.kinds, strict=True):
            if self.layout.groups and not kind.takes_groups:
                raise InputError(
                    f"{name} cannot estimate parameters shared by a group. Use atc or cta, or remove the groups."
                )
            if objection := self.source.objection(kind):
                raise InputError(f"{name} {objection}")

    def _links(self) -> Links:
        try:
            return graphs.build_links(self.scenario, self.names)
        except InputError:
            if self.uses_graph or isinstance(self.scenario.weights, list):
                raise
            return graphs.build_links(Scenario(), self.names)  # A graph that nobody uses is no reason to stop.

    def _check_groups(self) -> None:
        for name, members in zip(self.layout.groups, self.membership, strict=True):
            if apart := graphs.separation(self.links, members, self.names):
                raise InputError(
                    f"The members of group {name!r} are not connected: {apart} through other members. "
                    "Add an edge, or split the group."
                )

    def _step_sizes(self) -> Array:
        step_size, nodes = self.scenario.step_size, len(self.names)
        if isinstance(step_size, list) and len(step_size) != nodes:
            if not any("step_size" in kind.reads for kind in self.kinds):
                return np.full(nodes, step_size[0] if step_size else 1.0)
            raise InputError(f"step_size has {len(step_size)} values; give one, or {nodes}: one a node.")
        return np.full(nodes, step_size, float)

    def _weights(self, kind: type[Estimator]) -> Array:
        rule = self.scenario.weights or kind.default_weights
        if rule == "relative-variance":  # Where it applies, it starts from these.
            rule = kind.default_weights
        everyone = np.ones(len(self.names), bool)
        return np.array([graphs.link_weights(self.links, rule, members) for members in (everyone, *self.membership)])
