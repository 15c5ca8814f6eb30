"""One regression over sites that keep their rows: what a site holds, what it shares, and the pooled answer.

A site eliminates its local columns from its triangular factor. The block that is left is all that it knows of the
global coefficients. Stacking every site's block exactly once gives the least-squares answer of the pooled table.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dnspe.errors import InputError
from dnspe.estimators import triangles
from dnspe.estimators.model import MAX_COLUMNS, Array
from dnspe.estimators.triangles import EPSILON, Solution

INTERCEPT = "intercept"
_DUST = 8 * EPSILON  # Of a column's norm.
# Under forgetting, a coefficient is held when the rows that told of it have faded so far that rounding could move it
# by this share, and only if its column is then nearly a mix of the others.
_UNSURE, _NEARLY_COLLINEAR = 1e-4, 1e4


@dataclass(frozen=True)
class Model:
    target: str
    shared: list[str]
    local: list[str] = field(default_factory=list)
    intercept: str = "local"  # Or global, or none.

    def check(self, node: str | None = None) -> None:
        if self.intercept not in ("local", "global", "none"):
            raise InputError(f"intercept cannot be {self.intercept!r}. Choose from: local, global, none.")
        if not self.shared and self.intercept != "global":
            raise InputError("Name at least one column that all nodes share, with --global COL,COL.")
        if len(self.columns) > MAX_COLUMNS:
            raise InputError(f"{len(self.columns):,} columns are over the limit of {MAX_COLUMNS:,}. Use fewer.")
        for index, name in enumerate(self.columns):
            if name in [*self.columns[:index], node]:
                raise InputError(f"The column {name!r} is named twice. Give each column one role.")

    @property
    def columns(self) -> list[str]:
        """Of a site's rows."""
        return [self.target, *self.shared, *self.local]

    def names(self, scope: str) -> list[str]:
        """Of the `global` or the `local` coefficients."""
        return [*(self.shared if scope == "global" else self.local), *[INTERCEPT] * (self.intercept == scope)]

    def shown(self, scope: str, values: Array) -> Array:
        """In the order of `names`. In a factor the intercept is first, so that it is a constant column that yields."""
        return np.roll(values, -(self.intercept == scope))


@dataclass(frozen=True)
class Share:
    """All that leaves a site. Its size does not depend on the number of rows."""

    factor: Array  # Of the global columns and the target, with the local ones eliminated.
    sizes: Array
    rows: int
    n_local: int  # The local coefficients that its rows determine.
    weight: float  # Of its rows, which is their number unless they fade.
    mean: float  # Of the target,
    scatter: float  # and its sum of squares about that.
    fades: bool


class Coefficients(NamedTuple):
    """In the order of `Model.names`. NaN stands for what is not known."""

    values: Array
    roundings: Array  # How far rounding may have moved each value,
    std_errors: Array
    error_roundings: Array  # and each standard error.


class Pool:
    def __init__(self, model: Model, shares: list[Share], earlier: "Pool | None" = None) -> None:
        """With an `earlier` pool, a coefficient that the rows no longer determine keeps its value."""
        self.model = model
        self.rows = sum(share.rows for share in shares)
        self.fades = any(share.fades for share in shares)
        self.sizes = triangles.norms(np.array([share.sizes for share in shares]))
        stacked = triangles.triangle(np.concatenate([share.factor for share in shares]))
        held = earlier.held if earlier else None
        self.factor, self.solution = _solve(stacked, self.sizes, len(stacked) - 1, held)
        self.held: Array = _kept(self.solution, held)
        self.freedom = self.rows - sum(share.n_local for share in shares) - int(self.solution.is_determined.sum())
        weights, means = np.array([[share.weight, share.mean] for share in shares]).T
        self._weight = float(weights.sum()) or math.nan
        centre = 0 if model.intercept == "none" else weights @ means / self._weight
        self._scatter = sum(share.scatter for share in shares) + float(weights @ (means - centre) ** 2)

    def collinearity(self) -> str | None:
        """Names the first global column that the rows do not determine."""
        if self.solution.is_determined.all():
            return None
        names = np.roll(np.array(self.model.names("global"), object), self.model.intercept == "global")
        column = int(self.solution.is_determined.argmin())
        others = [repr(names[other]) for other in triangles.partners(self.factor, self.sizes, column)]
        how = f" with {', '.join(others)}" if others else ": it is constant at each node, or a mix of the local columns"
        cure = "Leave it out." if self.freedom > 0 else "There are too few rows: add some, or leave columns out."
        return f"the column {names[column]!r} is collinear{how}. {cure}"

    def coefficients(self, solution: Solution, values: Array, scope: str) -> Coefficients:
        """The first entries of a solution that rests on this pool. The classical standard errors need equal weights."""
        count, pooled = len(values), self.solution
        scale = math.nan if self.fades or self.freedom < 1 else self.freedom**-0.5
        spreads = np.where(solution.is_determined, solution.spreads * scale, np.nan)[:count]
        doubt = pooled.residual_rounding + pooled.residual * solution.condition * _DUST
        columns = (values, solution.roundings[:count], spreads * pooled.residual, spreads * doubt)
        return Coefficients(*(self.model.shown(scope, column) for column in columns))

    @cached_property
    def shared(self) -> Coefficients:
        return self.coefficients(self.solution, self.held, "global")

    @property
    def rms_residual(self) -> tuple[float, float]:
        """With its rounding."""
        return self.solution.residual / self._weight**0.5, self.solution.residual_rounding / self._weight**0.5

    @property
    def r_squared(self) -> tuple[float, float]:
        """With its rounding; NaN where the target does not vary."""
        residual, noise, total = self.solution.residual, self.solution.residual_rounding, self._scatter**0.5
        if total <= noise:
            return math.nan, math.nan
        return 1 - (residual / total) ** 2, 4 * (residual + noise) * noise / total**2 + EPSILON


class Sums:
    """All that a site keeps of its rows: the factor of a constant and its columns."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.rows = 0
        self._fades = False
        self._origin = np.zeros(len(model.columns))  # It is taken off first, so a constant column is exactly zero.
        self._factor = np.zeros((len(model.columns) + 1,) * 2)
        self._held: Array | None = None
        self._reduced: tuple[Array, Array] | None = None

    def add(self, values: Array, ages: Array | None = None, forgetting: float = 1.0) -> None:
        """Take rows of `Model.columns`. Each weighs forgetting^age; by default the ages count the rows after it."""
        if not len(values):
            return
        if not self.rows:
            self._origin = np.where(np.ptp(values, axis=0) > 0, values.mean(0), values[0])
        rows = np.vstack([self._factor, np.column_stack([np.ones(len(values)), values - self._origin])])
        if forgetting < 1:
            ages = np.arange(len(values))[::-1] if ages is None else ages
            rows *= (forgetting ** (np.r_[np.full(len(self._factor), ages[0] + 1), ages] / 2))[:, None]
        factor = triangles.triangle(rows)
        self._factor = triangles.without_dust(factor, _DUST * triangles.norms(factor))
        self.rows += len(values)
        self._fades |= forgetting < 1
        self._reduced = None

    def _reduce(self) -> tuple[Array, Array]:
        """The factor of the local columns, the global ones and the target, with their sizes."""
        if self._reduced is None:
            model, first_local = self.model, 2 + len(self.model.shared)
            order = [*[0] * (model.intercept == "local"), *range(first_local, len(self._factor))]
            order += [*[0] * (model.intercept == "global"), *range(2, first_local), 1]
            unshifted, shift = self._factor.copy(), np.r_[0, self._origin] * self._factor[0, 0]
            unshifted[0] += shift
            sizes = (triangles.norms(self._factor) + np.abs(shift))[order]
            self._reduced = triangles.screened(triangles.triangle(unshifted[:, order]), sizes, self._n_local), sizes
        return self._reduced

    @property
    def _n_local(self) -> int:
        return len(self.model.names("local"))

    def share(self) -> Share:
        (factor, sizes), split = self._reduce(), self._n_local
        own = factor[:split, :split]
        # Eliminating the local columns adds their rounding to the others'.
        carried = sizes[:split] @ np.abs(triangles.inverse(own) @ factor[:split, split:])
        (root, target), scatter = self._factor[0, :2], float(self._factor[1, 1] ** 2)
        mean = float(self._origin[0] + target / root) if root else 0.0
        determined = int(np.count_nonzero(own.diagonal()))
        block = factor[split:, split:].copy()
        return Share(block, sizes[split:] + carried, self.rows, determined, float(root**2), mean, scatter, self._fades)

    def local(self, pool: Pool) -> Coefficients:
        """The site's own coefficients. Under forgetting, one that its rows no longer determine keeps its value."""
        (factor, sizes), split = self._reduce(), self._n_local
        sizes = np.r_[sizes[:split], pool.sizes]
        held = np.r_[np.full(split, np.nan) if self._held is None else self._held, pool.held]

        def joined(own: Array) -> Array:
            return np.vstack([own[:split], np.pad(pool.factor, [(0, 0), (split, 0)])])

        solution = triangles.solve(joined(factor), sizes, np.nan_to_num(held))
        while self._fades and (weak := _weak(factor, solution, sizes, held, split)) is not None:
            factor = triangles.without_pivot(factor, weak)
            solution = triangles.solve(joined(factor), sizes, np.nan_to_num(held))
        values = _kept(solution, held)[:split]
        self._held = values if self._fades else None
        return pool.coefficients(solution, values, "local")

    def state(self) -> dict[str, Any]:
        return {
            "rows": self.rows,
            "fades": self._fades,
            "origin": self._origin,
            "factor": self._factor,
            "held": self._held,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.rows, self._fades, self._held = state["rows"], state["fades"], state["held"]
        self._origin[...], self._factor[...] = state["origin"], state["factor"]
        self._reduced = None


def _solve(factor: Array, sizes: Array, count: int, held: Array | None) -> tuple[Array, Solution]:
    factor = triangles.screened(factor, sizes, count)
    while True:
        solution = triangles.solve(factor, sizes, None if held is None else np.nan_to_num(held))
        if held is None or (weak := _weak(factor, solution, sizes, held, count)) is None:
            return factor, solution
        factor = triangles.without_pivot(factor, weak)


def _weak(factor: Array, solution: Solution, sizes: Array, held: Array, count: int) -> int | None:
    """Of the first `count` columns the one to hold, if rounding spoils any of their values: the least independent."""
    if not (solution.roundings > _UNSURE * np.maximum(np.abs(solution.values), np.abs(held)))[:count].any():
        return None
    conditions = triangles.conditions(factor, sizes, count) * ~np.isnan(held[:count])
    return int(conditions.argmax()) if conditions.max() > _NEARLY_COLLINEAR else None


def _kept(solution: Solution, held: Array | None) -> Array:
    return np.where(solution.is_determined, solution.values, np.nan if held is None else held)
