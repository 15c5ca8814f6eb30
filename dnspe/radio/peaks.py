"""What stands out of one spectrum."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import find_peaks

from dnspe.estimators.model import Array

# In units of the noise's deviation. The floor is a low percentile, and prominence is measured from troughs.
_HEIGHT, _PROMINENCE = 5.0, 8.0
_EDGE_BINS = 8


@dataclass(frozen=True)
class Peaks:
    bins: Array
    heights: Array
    prominences: Array
    low: Array  # Where the level has fallen by half the prominence, in bins with fractions.
    high: Array

    def mask(self, size: int, margin: float) -> Array:
        """The bins within `margin` of a peak's width, and always those next to its top: tuning is never exact."""
        low, high = (np.minimum(self.low - margin, self.bins - 1), np.maximum(self.high + margin, self.bins + 1))
        edges = np.zeros(size + 1, int)
        np.add.at(edges, np.clip(np.ceil(low), 0, size).astype(int), 1)
        np.add.at(edges, np.clip(np.floor(high) + 1, 0, size).astype(int), -1)
        inside: Array = edges.cumsum()[:-1] > 0
        return inside


def noise_deviation(steps: Array) -> float:
    """From the lower quartile of the steps between neighbouring bins or sweeps, which signals hardly move."""
    steps = np.abs(steps[~np.isnan(steps)])
    return float(np.sort(steps)[len(steps) // 4]) / 0.45 if len(steps) >= 16 else 0.0


def thresholds(threshold_db: float, deviation: float) -> tuple[float, float]:
    """The height and the prominence that a peak needs; a noisy sensor's must be greater."""
    return max(threshold_db, _HEIGHT * deviation), max(threshold_db, _PROMINENCE * deviation)


def peaks(levels: Array, height: float, prominence: float) -> Peaks:
    measured = np.flatnonzero(~np.isnan(levels))
    known = levels[measured]
    # Beyond its ends the spectrum is taken to fall to the lowest level nearby, so a peak at the edge counts.
    padded = np.concatenate([[known[:_EDGE_BINS].min()], known, [known[-_EDGE_BINS:].min()]]) if len(known) else known
    found, shape = find_peaks(padded, height=height, prominence=prominence, width=0)
    places = np.concatenate([measured[:1] - 1, measured, measured[-1:] + 1])
    low, high = (
        np.interp(shape[side], np.arange(len(places)), places) if len(found) else found
        for side in ("left_ips", "right_ips")
    )
    return Peaks(places[found], shape["peak_heights"], shape["prominences"], low, high)
