"""When a sensor's sweeps are no measurements of the air: stuck, garbled, deaf, mostly missing, or ended early."""

from dataclasses import dataclass

import numpy as np

from dnspe.estimators.model import Array
from dnspe.radio.findings.arrays import chunks, grown, median, runs, runs_within, sampled, widened
from dnspe.radio.findings.hearing import Hearing, Sensitivity
from dnspe.radio.findings.roughness import step_deviation
from dnspe.radio.grid import Grid
from dnspe.radio.levels import Series
from dnspe.radio.pairing import Slots

MOST_BAD_CELLS = 0.5
_STUCK_ROWS = 4  # So many repeats of a sweep are no chance.
_WILD_STEP_DB, _WILD_DEVIATIONS = 6.0, 8.0
_WILD_SHARE, _WILD_STEPS = 0.1, 8  # Garbage has at least so many wild steps between neighbouring bins,
_WILD_TIMES_USUAL = 4.0  # and far more than this sensor's usual row.
_LEAST_STATIONS = 3
_DEAF_SHARE = 0.25  # Of the stations.
_DEAF_ROWS = 3
_STATION_DUTY = 0.1
_SILENT_INTERVALS, _SILENT_SHARE = 3, 0.05  # Recordings never end quite together.
_SAMPLED_ROWS = 128


@dataclass(frozen=True)
class Deafness:
    rows: Array
    heard: int = 0  # In the usual deaf row,
    stations: int = 0  # of so many.


def stuck_rows(series: Series) -> Array:
    """Those that repeat the one before."""
    levels = series.rows.mean
    repeats = np.zeros(len(levels), bool)
    for rows in chunks(levels[1:]):
        now, before = levels[1:][rows], levels[:-1][rows]
        repeats[1:][rows] = (now == before).any(1) & ~(np.abs(now - before) > 0).any(1)
    return grown(repeats, repeats, _STUCK_ROWS)


def garbled_rows(series: Series) -> Array:
    """Those that jump about from bin to bin as this sensor's rows otherwise do not."""
    levels = series.rows.mean
    usual = median(sampled(levels, _SAMPLED_ROWS), axis=0)
    wild_db = max(_WILD_STEP_DB, _WILD_DEVIATIONS * step_deviation(levels))
    wild, steps = np.zeros((2, len(levels)))
    for rows in chunks(levels):
        sizes = np.abs(np.diff(levels[rows] - usual))
        wild[rows], steps[rows] = (sizes > wild_db).sum(1), (~np.isnan(sizes)).sum(1)
    least = np.maximum(_WILD_SHARE * steps, max(_WILD_STEPS, _WILD_TIMES_USUAL * np.median(wild)))
    garbled: Array = wild >= least
    return garbled


def deafness(
    hearings: list[Hearing], masked: list[Array], slots: Slots, grid: Grid, sensitivity: Sensitivity
) -> list[Deafness]:
    """A sensor is deaf while it misses the stations that the others hear. Rows `masked` by noise prove nothing."""
    duties = [h.strong.sum(0) / np.maximum((~np.isnan(h.excess)).sum(0), 1) for h in hearings]
    stations = runs_within(np.max(duties, 0) >= _STATION_DUTY, grid.range_starts())
    if len(stations) < _LEAST_STATIONS:
        return [Deafness(np.zeros(len(hearing.excess), bool)) for hearing in hearings]
    bounds = np.ravel(stations)[: -1 if stations[-1][1] == len(grid.centres) else None]
    tops = [np.fmax.reduceat(hearing.excess, bounds, axis=1)[:, ::2] for hearing in hearings]
    strong = [np.logical_or.reduceat(hearing.strong, bounds, axis=1)[:, ::2] for hearing in hearings]
    # All three are (sensors, slots, stations).
    found = np.array([slots.of_rows(sensor, flags) for sensor, flags in enumerate(strong)])
    measured = np.array([slots.of_rows(sensor, ~np.isnan(top)) for sensor, top in enumerate(tops)])
    finders, voters = found.sum(0), measured.sum(0)
    verdicts = []
    for sensor, hearing in enumerate(hearings):
        faint_db = max(sensitivity.faint_db, (hearing.threshold_db - hearing.floor_depth_db) * 0.75)
        hears = found[sensor] | slots.of_rows(sensor, tops[sensor] >= faint_db)
        others = finders - found[sensor]
        # One other is witness enough for a station that this sensor hears at other times.
        is_known = found[sensor].sum(0) >= max(_DEAF_ROWS, _STATION_DUTY * len(slots))
        expected = measured[sensor] & (((others >= 2) & (2 * others > voters - 1)) | ((others >= 1) & is_known))
        due, heard = expected.sum(1), (expected & hears).sum(1)
        is_deaf = (due >= _LEAST_STATIONS) & (heard <= _DEAF_SHARE * due)
        rows = slots.to_rows(sensor, is_deaf, len(hearing.excess)) & ~masked[sensor]
        rows = grown(rows, widened(rows) & np.isnan(tops[sensor]).all(1), min(_DEAF_ROWS, len(rows)))
        usual = (int(np.median(counts[is_deaf])) for counts in (heard, due)) if rows.any() else ()
        verdicts.append(Deafness(rows, *usual))
    return verdicts


def silences(sensors: list[Series], slots: Slots) -> list[list[tuple[int, int | None]]]:
    """For each sensor, the rows between which it was silent while at least half the others went on.

    None stands for "to the end". Recordings that are compared by order have no common clock, and so no silences.
    """
    present = slots.present
    found: list[list[tuple[int, int | None]]] = [[] for _ in sensors]
    for sensor, series in enumerate(sensors if slots.by_time else ()):
        begun = present.cumsum(0) > 0
        others, others_begun = (flags.sum(1) - flags[:, sensor] for flags in (present, begun))
        is_missed = (others > 0) & (2 * others >= others_begun)
        for start, end in runs(begun[:, sensor] & ~present[:, sensor]):
            is_last = end == len(slots)
            least = max(_SILENT_INTERVALS, _SILENT_SHARE * len(slots) * is_last)
            if is_missed[start:end].sum() >= least and len(series.rows.times) > 1:
                last_row = int(slots.last[start, sensor]) - 1
                found[sensor].append((last_row, None if is_last else last_row + 1))
    return found
