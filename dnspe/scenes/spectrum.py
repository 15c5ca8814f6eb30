"""The paper's cognitive-radio scene: primary users that all hear, and one interferer at each node."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from dnspe.errors import InputError
from dnspe.estimators import ALGORITHMS
from dnspe.estimators.model import BASIS_CUTOFF, Array, Block, Layout, for_runs
from dnspe.experiment.gauges import Gauge, TruthGauge
from dnspe.experiment.scenario import Scenario
from dnspe.experiment.source import Source
from dnspe.results.answer import Answer
from dnspe.results.result import Result

# Streams start anew this often, so that any round can be reached without drawing all before it.
EPOCH = 1024
MAX_PARAMETERS = 50_000_000  # Of all nodes in one run.
_SCENE, _GUESS, _FADING, _NOISE, _NOISE_OUTSIDE = range(5)


class SyntheticSpectrum(Source):
    def __init__(self, scenario: Scenario) -> None:
        self.settings = settings = scenario.spectrum
        if scenario.nodes * (len(settings.users) + len(scenario.groups) + 1) * settings.bases > MAX_PARAMETERS:
            raise InputError(f"This scene has over {MAX_PARAMETERS:,} parameters. Lower nodes or bases.")
        self._seed = scenario.seed
        self.names = [f"node{number}" for number in range(1, scenario.nodes + 1)]
        self.steps = None if scenario.rounds == "endless" else scenario.rounds
        self.basis = self._basis_at(np.linspace(*settings.band_mhz, settings.channels))
        groups = [group.name for group in scenario.groups]
        self.layout = Layout(len(settings.users), 1, settings.bases, groups, self.basis)
        self._members = _membership(scenario)
        self._draw_scene(scenario)
        self._size = max(1.0, float(self._scene.max()), settings.guess_std, float(self.noise.max()))

        left, strength, right = np.linalg.svd(self.basis, full_matrices=False)
        kept = strength > BASIS_CUTOFF * strength[0]
        self.rank = int(kept.sum())
        if not self.rank:
            raise InputError("spectrum: no basis reaches any channel. Move centres_mhz into band_mhz.")
        self._span, self._modes = left[:, kept], right[kept].T
        self._colour = self._modes / strength[kept]

    def resolve(self, scenario: Scenario, default_runs: int) -> Scenario:
        return scenario.changed({"runs": scenario.runs or default_runs})

    def unused(self, scenario: Scenario) -> dict[str, str]:
        unused = {"sweeps": "it belongs to real receivers"}
        if self.settings.noise_levels is not None:
            unused["spectrum.noise_range"] = "spectrum.noise_levels takes its place"
        if not any("initial" in ALGORITHMS[name].reads for name in scenario.algorithms):
            unused["spectrum.guess_std"] = f"no guess is needed by {' or '.join(scenario.algorithms)}"
        if self.steps and all(change.round > self.steps and not change.on for change in self.settings.changes):
            unused["spectrum.changes"] = "the run ends before them"
        return unused

    def parameter_size(self) -> float:
        return self._size

    def gauge(self) -> Gauge:
        return TruthGauge(self.layout, self._members)

    def _basis_at(self, megahertz: Array) -> Array:
        settings = self.settings
        centres = settings.centres_mhz or np.linspace(*settings.band_mhz, settings.bases)
        distance = np.subtract.outer(megahertz, centres) / settings.basis_width_mhz
        basis: Array = settings.basis_peak * np.exp(-0.5 * distance**2)
        return basis

    def _stream(self, purpose: int, *place: int) -> np.random.Generator:
        seed = np.random.SeedSequence(self._seed, spawn_key=(purpose, *place))
        return np.random.Generator(np.random.SFC64(seed))

    def _draw_scene(self, scenario: Scenario) -> None:
        settings, layout, nodes = self.settings, self.layout, scenario.nodes
        random = self._stream(_SCENE)

        def interferers(number: int) -> Array:
            width = settings.interferer_bases
            first = random.integers(0, settings.bases - width + 1, number)
            levels = np.zeros((settings.bases, number))
            for offset in range(width):
                levels[first + offset, np.arange(number)] = random.uniform(*settings.interferer_range, number)
            return levels

        self._scene = np.zeros((layout.rows, settings.bases, 1, nodes))
        self.gains = np.zeros((layout.rows, nodes))
        for row, bases in enumerate(settings.users):
            self._scene[row, np.array(bases, int) - 1] = settings.user_level
        self._scene[-1, :, 0] = interferers(nodes)
        self.gains[[*range(layout.n_global), -1]] = random.uniform(*settings.gain_range, (layout.n_global + 1, nodes))
        self.noise = random.uniform(*settings.noise_range, nodes)
        # Groups are drawn last, so that adding one leaves the rest of the scene as it was.
        for row, (group, members) in enumerate(zip(scenario.groups, self._members, strict=True), layout.n_global):
            levels = interferers(1)
            if group.bases is not None:
                levels = np.zeros_like(levels)
                levels[np.array(group.bases, int) - 1, 0] = random.uniform(*settings.interferer_range, len(group.bases))
            self._scene[row, :, 0] = levels * members
            self.gains[row] = random.uniform(*settings.gain_range, nodes) * members
        if settings.noise_levels is not None:
            if len(settings.noise_levels) != nodes:
                given = len(settings.noise_levels)
                raise InputError(f"spectrum.noise_levels has {given} values; give {nodes}, one a node.")
            self.noise = np.array(settings.noise_levels)

    def truth(self, round_: int) -> Array:
        """The true `(rows, width, 1, nodes)` in a round, counted from 1."""
        truth = self._scene.copy()
        for user in range(1, self.layout.n_global + 1):
            changes = sorted((c.round, c.on) for c in self.settings.changes if c.user == user)
            past = [on for when, on in changes if when <= round_]
            if changes and not (past[-1] if past else not changes[0][1]):
                truth[user - 1] = 0
        return truth

    def gain_moment(self, order: int) -> float:
        """E[fadingⁿ]: n! for Exp(1), which is the power under Rayleigh fading."""
        return float(np.prod(np.arange(1, order + 1))) if self.settings.fading == "rayleigh" else 1.0

    def gain_correlation(self) -> Array:
        """E[p pᵀ] of each node: `(nodes, rows, rows)`."""
        excess = 1 + (self.gain_moment(2) - 1) * np.eye(self.layout.rows)
        correlation: Array = np.einsum("an,bn->nab", self.gains, self.gains) * excess
        return correlation

    def step_bounds(self) -> Array:
        largest = np.linalg.eigvalsh(self.gain_correlation())[:, -1] * np.linalg.norm(self.basis, 2) ** 2
        bounds: Array = 2 / np.maximum(largest, 1e-300)
        return bounds

    def initial(self, runs: range) -> Array:
        shape = (self.layout.rows, self.layout.width, len(self.names))
        guesses = np.stack([self._stream(_GUESS, run).standard_normal(shape) for run in runs], axis=2)
        guesses[self.layout.n_global : -1] *= self._members[:, None, None]
        scaled: Array = guesses * self.settings.guess_std
        return scaled

    def noise_variance(self) -> Array:
        # Only the ratios matter, and a noiseless node must not get an infinite weight.
        return np.maximum(self.noise, 1e-3 * self.noise.max() or 1) ** 2

    def membership(self) -> Array:
        return self._members

    def blocks(self, start: int, size: int, runs: range, *, measured: bool = False) -> Iterator[Block]:
        purposes = [_FADING, _NOISE, _NOISE_OUTSIDE][: 3 if measured else 2]
        changes = [change.round - 1 for change in self.settings.changes]
        for epoch in count(start // EPOCH):
            streams = [[self._stream(purpose, run, epoch) for run in runs] for purpose in purposes]
            first, end = epoch * EPOCH, min((epoch + 1) * EPOCH, self.steps or 2**62)
            while first < end:
                last = min(edge for edge in (first + size, end, start, *changes) if edge > first)
                block = self._draw(first, last - first, streams)
                if first >= start:
                    yield block
                first = last
            if end == self.steps:
                return

    def _draw(self, first: int, steps: int, streams: list[list[np.random.Generator]]) -> Block:
        """Noise inside and outside the basis has separate streams: the estimators see only the first."""
        rows, nodes, runs = self.layout.rows, len(self.names), len(streams[0])
        fading, white = np.ones((runs, steps, rows, nodes)), np.empty((runs, steps, self.rank, nodes))
        for run in range(runs):
            if self.settings.fading == "rayleigh":
                streams[0][run].standard_exponential(out=fading[run])
            streams[1][run].standard_normal(out=white[run])
        gains = np.ascontiguousarray(fading.transpose(1, 2, 0, 3))
        gains *= self.gains[:, None]
        noise = np.ascontiguousarray(white.transpose(1, 2, 0, 3)).reshape(steps, self.rank, -1)
        noise *= np.tile(self.noise, runs)

        truth = self.truth(first + 1)
        visible = (
            truth
            if self.rank == self.layout.width
            else np.einsum("jm,km,skrn->sjrn", self._modes, self._modes, truth, optimize=True)
        )
        targets = (self._colour @ noise).reshape(steps, -1, runs, nodes)
        targets += np.einsum("tsrn,sjrn->tjrn", gains, for_runs(visible, runs))
        measured = self._measure(targets, streams[2])[:, None] if len(streams) > 2 else None
        return Block(first, steps, gains[:, None], targets[:, None], measured, truth[None])

    def _measure(self, targets: Array, streams: list[np.random.Generator]) -> Array:
        steps, width, runs, nodes = targets.shape
        white = np.empty((runs, steps, nodes, len(self.basis)))
        for stream, run in zip(streams, white, strict=True):
            stream.standard_normal(out=run)
        white *= self.noise[:, None]
        flat = white.reshape(-1, len(self.basis))
        # Whatever of this noise lies inside the basis gives way to the targets.
        inside = targets.transpose(2, 0, 3, 1).reshape(-1, width) - flat @ self._span @ self._colour.T
        flat += inside @ self.basis.T
        return white.transpose(1, 3, 0, 2)

    def annotate(self, result: Result) -> None:
        megahertz = np.linspace(*self.settings.band_mhz, 301)
        basis, layout = self._basis_at(megahertz), self.layout
        truth = self.truth(max(result.rounds, 1))[:, :, 0]
        spectra = {"truth": (truth[: layout.n_global, :, 0].sum(0), truth[layout.n_global :].sum(0).T)}
        for algorithm, parts in result.estimates.items():
            users = parts["global"][result.msd_nodes].mean(0).reshape(-1, layout.width)
            spectra[algorithm] = (users.sum(0), np.sum([own for name, own in parts.items() if name != "global"], 0))
        spectrum = {
            "frequency_hz": megahertz * 1e6,
            "basis": basis,
            "common": {name: common for name, (common, _) in spectra.items()},
            "own": {name: own for name, (_, own) in spectra.items()},
        }
        result.answer = Answer("scene", spectrum=spectrum)


def _membership(scenario: Scenario) -> Array:
    members = np.zeros((len(scenario.groups), scenario.nodes), bool)
    for index, group in enumerate(scenario.groups):
        if group.name in [other.name for other in scenario.groups[:index]]:
            raise InputError(f"Two groups are named {group.name!r}. Rename one.")
        if max(group.nodes) > scenario.nodes:
            raise InputError(f"Group {group.name!r} names node {max(group.nodes)}; they go from 1 to {scenario.nodes}.")
        if max(group.bases or [0]) > scenario.spectrum.bases:
            raise InputError(f"Group {group.name!r} names a basis beyond the {scenario.spectrum.bases} that there are.")
        members[index, np.array(group.nodes) - 1] = True
    return members
