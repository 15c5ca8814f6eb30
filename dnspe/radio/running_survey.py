"""What is on the air for everyone, what only one sensor hears, and which sensors look broken.

All of it comes from the nodes' estimates: w is the common spectrum, and w + ξ is what a sensor hears.
"""

from dataclasses import asdict
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d

from dnspe.estimators.model import Array, Block
from dnspe.experiment.source import Observer
from dnspe.radio.emitters import Track
from dnspe.radio.grid import Grid
from dnspe.radio.peaks import Peaks, noise_deviation, peaks, thresholds
from dnspe.radio.waterfall import Waterfall
from dnspe.results.answer import Answer
from dnspe.results.result import Result
from dnspe.results.sheets import Sheet

_LEAST_DUTY = 0.02  # A common signal that is on for less of the time is not listed.
_WATERFALL_STATE = ("levels", "times", "added", "per_row")


class Survey(Observer):
    def __init__(self, grid: Grid, names: list[str], coverage: Array, threshold_db: float) -> None:
        self._grid, self._names, self._coverage, self._threshold = grid, names, coverage, threshold_db
        self._last_step: tuple[Array, Array] | None = None
        self._reset()

    def _reset(self) -> None:
        bins, sensors = self._coverage.shape
        self._tracks: list[Track] = []
        self._waterfall = Waterfall(self._grid, 1 + sensors)
        # Sums over time. With the tracks and the waterfall they are the whole state, and none grows.
        self._sums: dict[str, Array] = {
            **{name: np.zeros(bins) for name in ("slots", "compared", "common", "busy", "on", "on_level")},
            **{name: np.zeros((bins, sensors)) for name in ("measured", "own", "shared")},
            **{name: np.zeros(sensors) for name in ("sweeps", "deviation", "unchanged", "time")},
            "previous": np.full((bins, sensors), np.nan),
            "faint": np.ones((2, bins, sensors), bool),  # Around the peaks of each sensor's last two sweeps.
            "track_at": np.full((bins, sensors), -1),
        }

    def wanted(self, block: Block) -> Array:
        return np.ones(block.count, bool)

    def observe(self, block: Block, estimates: Array, present: Array) -> None:
        assert block.times is not None and block.gaps is not None
        for times, gaps, estimate in zip(block.times, block.gaps, estimates, strict=True):
            self._step(times, gaps | ~present, estimate)

    def settle(self, estimates: Array) -> None:
        if self._last_step is not None and self._waterfall.added == 1:  # Else one step among many is no matter.
            self._reset()
            self._step(*self._last_step, estimates)

    def _step(self, times: Array, gaps: Array, estimate: Array) -> None:
        sums, measuring = self._sums, ~gaps
        fresh = measuring.any(0) & (times != sums["time"])
        if not fresh.any():
            return
        self._last_step = times, gaps
        voters = measuring.sum(1)
        heard = np.where(measuring, estimate[0] + estimate[1], np.nan)
        common = np.where(voters > 0, (estimate[0] * measuring).sum(1) / np.maximum(voters, 1), np.nan)
        counted = measuring & fresh
        sums["measured"] += counted
        sums["own"] += np.where(counted, heard - common[:, None], 0)
        across = np.array([noise_deviation(np.diff(levels)) for levels in heard.T])
        change = heard - sums["previous"]
        # The estimates never stand quite still, so this asks for far less change than the sensor's own noise.
        still = np.abs(change) < np.minimum(0.03, across / 5)
        sums["unchanged"] += fresh & (2 * still.sum(0) > measuring.sum(0))
        # In a crowded band the steps between bins are signals too; the steps between sweeps then tell better.
        deviation = np.minimum(across, [noise_deviation(steps) or np.inf for steps in change.T])
        sums["previous"] = np.where(counted, heard, sums["previous"])
        sums["sweeps"] += fresh
        sums["time"] = np.where(fresh, times, sums["time"])
        sums["deviation"] += deviation * fresh

        # Half the threshold counts as hearing what another sensor has found.
        limits = [thresholds(self._threshold, d) for d in self._noise()]
        faint = [peaks(levels, height / 2, rise / 2) for levels, (height, rise) in zip(heard.T, limits, strict=True)]
        hears, nearly = (np.array([f.mask(len(common), margin) for f in faint]).T & measuring for margin in (0, 1))
        sums["faint"][..., fresh] = np.stack([sums["faint"][1], nearly])[..., fresh]
        # Noise passes half the threshold now and then, so a faint peak must have been in the sweep before too.
        loud = maximum_filter1d(heard >= [height for height, _ in limits], 3, axis=0)
        majority = 2 * (nearly & (loud | sums["faint"][0])).sum(1) > voters
        for sensor in np.flatnonzero(fresh):
            self._follow(int(sensor), faint[sensor], limits[sensor], hears, measuring, majority)

        # Where sensors have been compared, one that is left alone does not decide what is common.
        sums["compared"] += voters > 1
        quorum = voters > (sums["compared"] > 0)
        busy = quorum & (common >= thresholds(self._threshold, self._common_noise(common))[0])
        sums["slots"] += quorum
        sums["common"] += np.where(quorum, common, 0)
        sums["busy"] += busy
        sums["on"] += busy & majority
        sums["on_level"] += np.where(busy, common, 0)
        self._waterfall.add(float(times[fresh].min()), np.column_stack([common, heard - common[:, None]]))

    def _noise(self) -> Array:
        deviations: Array = self._sums["deviation"] / np.maximum(self._sums["sweeps"], 1)
        return deviations

    def _common_noise(self, common: Array) -> float:
        return min(noise_deviation(np.diff(common)), float(self._noise().max()))

    def _follow(
        self, sensor: int, found: Peaks, limits: tuple[float, float], hears: Array, measuring: Array, majority: Array
    ) -> None:
        sums, track_at = self._sums, self._sums["track_at"][:, sensor]
        margins = np.minimum(found.heights / limits[0], found.prominences / limits[1])
        sums["shared"][found.bins[(margins >= 1) & majority[found.bins]], sensor] += 1
        for peak in np.flatnonzero((margins >= 1) & ~majority[found.bins]):
            at, low, high = found.bins[peak], found.low[peak], found.high[peak]
            if track_at[at] < 0:
                claim = track_at[max(0, min(at - 1, round(low))) : max(at + 1, round(high)) + 1]
                claim[claim < 0] = len(self._tracks)
                self._tracks.append(Track(sensor, np.zeros(len(self._names)), np.zeros(len(self._names))))
            values = np.array([low, high, found.heights[peak], margins[peak]])
            track = self._tracks[track_at[at]]
            track.add(int(sums["sweeps"][sensor]), float(sums["time"][sensor]), values, hears[at], measuring[at])

    def annotate(self, result: Result) -> None:
        sums = self._sums
        if not self._waterfall.added:
            return
        with np.errstate(invalid="ignore"):
            common, own = sums["common"] / sums["slots"], sums["own"] / sums["measured"]
        spectrum = {
            "frequency_hz": self._grid.centres,
            "bin_width_hz": np.array(self._grid.width),
            "common": {"robust": common},
            "own": {"robust": own.T},
            "waterfall": self._waterfall.picture(),
        }
        for name, deviation in zip(self._names, self._noise(), strict=True):
            if (height := thresholds(self._threshold, deviation)[0]) > self._threshold + 1:
                result.notes.append(f"The sweeps of {name} are noisy, so there a signal needs {height:.0f} dB.")
        occupied, stations = self._occupied(common)
        broken = self._broken(common[:, None] + own, stations)
        emitters = [entry for entry in self._emitters() if entry["sensor"] not in broken]
        findings = {
            "occupied": occupied,
            "free": self._free(common),
            "emitters": [entry for entry in emitters if not entry["also_heard_by"]],
            "heard_by_few": [entry for entry in emitters if entry["also_heard_by"]],
            "broken": [{"sensor": name, "reason": reason} for name, reason in broken.items()],
        }
        header = ["frequency_hz", "common_db", *(f"local_db:{name}" for name in self._names)]
        sheet = Sheet(header, np.column_stack([self._grid.centres, common, own]).round(3))
        result.answer = Answer("survey", {"findings": findings}, spectrum, {"spectrum.csv": sheet})

    def _often(self, name: str) -> Array:
        slots = self._sums["slots"]
        often: Array = self._sums[name] >= np.maximum(_LEAST_DUTY * slots, np.clip(slots - 1, 1, 2))
        return often

    def _channel(self, low: float, high: float, level: float) -> dict[str, Any]:
        """From edges in bins. A channel never reaches across a gap between ranges."""
        grid, starts = self._grid, self._grid.range_starts()
        index = max(0, int(np.searchsorted(starts, (low + high) / 2 + 0.5, "right")) - 1)
        first, last = starts[index], np.append(starts, len(grid.centres))[index + 1] - 1
        places = np.concatenate([[first - 0.5], np.arange(first, last + 1), [last + 0.5]])
        hertz = np.concatenate(
            [
                [grid.centres[first] - grid.width / 2],
                grid.centres[first : last + 1],
                [grid.centres[last] + grid.width / 2],
            ]
        )
        lower, upper = np.interp([low, high], places, hertz)
        return {
            "centre_hz": round((lower + upper) / 2),
            "width_hz": round(upper - lower),
            "level_db": round(float(level), 1),
        }

    def _occupied(self, common: Array) -> tuple[list[dict[str, Any]], list[int]]:
        """The channels, and the bins of those that are nearly always on."""
        sums, on = self._sums, self._often("on")
        while_on = np.where(self._often("busy"), sums["on_level"] / np.maximum(sums["busy"], 1), common)
        found = peaks(while_on, self._threshold, thresholds(self._threshold / 2, self._common_noise(common))[1])
        # A strong peak's skirts can reach past a weak neighbour, so each channel ends at the dip between them.
        dips = [one + int(np.nanargmin(while_on[one:other])) for one, other in pairwise(found.bins)]
        lows, highs = np.maximum(found.low, [-np.inf, *dips]), np.minimum(found.high, [*dips, np.inf])
        channels, steady = [], []
        for at, level, low, high in zip(found.bins, found.heights, lows, highs, strict=True):
            duty = sums["on"][at] / sums["slots"][at]
            if on[at]:
                channels.append({**self._channel(low, high, level), "duty": round(float(duty), 2)})
                steady += [int(at)] * bool(duty > 0.8)
        return channels, steady

    def _free(self, common: Array) -> list[dict[str, Any]]:
        free = ~self._often("busy") & ~np.isnan(common)
        cuts = np.union1d(np.flatnonzero(np.diff(free)) + 1, self._grid.range_starts())
        return [
            self._channel(first - 0.5, end - 0.5, common[first:end].mean())
            for first, end in zip(cuts, [*cuts[1:], len(free)], strict=True)
            if free[first] and end - first >= min(2, len(free)) and common[first:end].mean() < self._threshold
        ]

    def _emitters(self) -> list[dict[str, Any]]:
        sums, entries = self._sums, []
        for index, track in enumerate(self._tracks):
            sensor_sweeps = int(sums["sweeps"][track.sensor])
            if not track.is_credible(sensor_sweeps):
                continue
            # A weak station drops out of most sensors' hearing now and then, and is still a station.
            if sums["shared"][sums["track_at"][:, track.sensor] == index, track.sensor].sum() > track.sweeps / 2:
                continue
            entries.append(
                {
                    "sensor": self._names[track.sensor],
                    **self._channel(*track.sums[:3] / track.sweeps),
                    "duty": round(track.sweeps / sensor_sweeps, 2),
                    "on": track.times_on(),
                    "also_heard_by": [self._names[other] for other in track.others()],
                }
            )
        return sorted(entries, key=lambda entry: (self._names.index(entry["sensor"]), entry["centre_hz"]))

    def _broken(self, heard: Array, stations: list[int]) -> dict[str, str]:
        sums, broken = self._sums, {}
        for sensor, name in enumerate(self._names):
            sweeps, levels = sums["sweeps"][sensor], heard[:, sensor]
            share = sums["measured"][:, sensor].sum() / max(1, sweeps * self._coverage[:, sensor].sum())
            within = [at for at in stations if not np.isnan(levels[at])]
            audible = sum(levels[at] >= np.nanpercentile(levels, 25) + self._threshold / 2 for at in within)
            if sweeps and share < 0.5:
                broken[name] = f"{1 - share:.0%} of its measurements are missing"
            elif sweeps >= 10 and sums["unchanged"][sensor] > 0.7 * sweeps:
                broken[name] = "it is stuck: its sweeps do not change"
            elif len(within) >= 3 and audible <= len(within) / 4:
                broken[name] = f"it is deaf: it hears {audible} of the {len(within)} common stations; check its antenna"
        return broken

    def state(self) -> dict[str, Any]:
        waterfall = {name: getattr(self._waterfall, name) for name in _WATERFALL_STATE}
        return {"sums": self._sums, "tracks": [asdict(track) for track in self._tracks], "waterfall": waterfall}

    def restore(self, state: dict[str, Any]) -> None:
        self._sums, self._tracks = state["sums"], [Track(**track) for track in state["tracks"]]
        for name in _WATERFALL_STATE:
            setattr(self._waterfall, name, state["waterfall"][name])
