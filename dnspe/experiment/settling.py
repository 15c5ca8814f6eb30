"""When the nodes have averaged for long enough after the data has ended."""

from dataclasses import dataclass

import numpy as np

from dnspe.estimators.model import Array

_SMALLEST_SHARE = 1e-3  # A parameter that is smaller than this share of the largest is judged as if it were not.


@dataclass(frozen=True)
class Patience:
    tolerance: float  # The estimates have settled when they move, and differ, by this share of their size.
    rounds: int  # The most that settling may take.

    def is_calm(self, before: Array, now: Array, *, must_agree: bool) -> bool:
        """Take the global estimates `(rows, width, nodes)` at the ends of two blocks."""
        unrest = np.abs(now - before)
        if must_agree:
            unrest += np.abs(now - now.mean(-1, keepdims=True))
        sizes = np.abs(now).max(axis=(1, 2), keepdims=True)
        return bool((unrest <= self.tolerance * (sizes + _SMALLEST_SHARE * sizes.max())).all())
