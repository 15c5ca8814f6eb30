"""A regression on the columns of tables, with some coefficients common to all nodes and some each node's own."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dnspe.errors import InputError
from dnspe.estimators.model import Array
from dnspe.regression.arrays import Arrays
from dnspe.regression.table_file import read_table
from dnspe.results.answer import Answer
from dnspe.results.result import Result, settles
from dnspe.results.sheets import Sheet
from dnspe.system.text import fold, node_names

INTERCEPT = "intercept"
_ROUNDS = 500  # A longer table goes several rows to a round.
_COLLINEAR = 1e-5  # The share of a column that the others may leave unexplained; less would drown in rounding.


@dataclass(frozen=True)
class Regression:
    target: str
    shared: list[str]
    local: list[str] = field(default_factory=list)
    node: str | None = None
    intercept: Literal["local", "global", "none"] = "local"
    decimal: str | None = None


class Tables(Arrays):
    """Columns are centred and scaled on the way in, and the coefficients put back on the way out."""

    def __init__(self, paths: list[Path], regression: Regression) -> None:
        self._notes: list[str] = []
        by_node, self._skipped = _read(paths, regression, self._notes)
        self._used = [len(rows) for rows in by_node.values()]
        names, tables = list(by_node), list(by_node.values())
        n_global = len(regression.shared) + (regression.intercept == "global")
        self._labels = [*regression.shared, *regression.local]
        self._constant = {"local": len(self._labels), "global": len(regression.shared)}.get(regression.intercept)

        self._centres = np.array([table.mean(0) for table in tables])
        if regression.intercept != "local":
            self._centres[:] = 0
        if regression.intercept == "global":  # Only a shift that all nodes share leaves the model as it is.
            self._centres[:, :n_global] = np.concatenate(tables).mean(0)[:n_global]
        centred = [table - centre for table, centre in zip(tables, self._centres, strict=True)]
        for table, original in zip(centred, tables, strict=True):  # Centring a constant leaves rounding dust.
            table[:, np.abs(table).max(0) <= 1e-13 * np.abs(original).max(0)] = 0
        spread = np.sqrt(np.mean(np.concatenate(centred) ** 2, axis=0))
        self._spread = np.where(spread > 0, spread, 1)
        targets = [table[:, 0] / self._spread[0] for table in centred]
        designs = [table[:, 1:] / self._spread[1:] for table in centred]
        if self._constant is not None:
            self._labels.insert(self._constant, INTERCEPT)
            designs = [np.insert(design, self._constant, 1, axis=1) for design in designs]
        _refuse_collinear(paths, names, designs, self._labels, n_global)

        rows = -(-max(self._used) // _ROUNDS)
        super().__init__([_in_rounds(U, rows) for U in designs], [_in_rounds(d, rows) for d in targets], n_global)
        self.names = names

    def defaults(self) -> dict[str, Any]:
        return {"algorithms": ["rls"], "step_size": float(f"{self.step_bounds().min() / 30:.2g}")}

    def annotate(self, result: Result) -> None:
        n_global, target_spread = self.layout.n_global, self._spread[0]
        slopes = [column for column in range(len(self._labels)) if column != self._constant]
        for parts in result.estimates.values():
            values = np.hstack([parts["global"], parts["local"]]) * target_spread
            values[:, slopes] /= self._spread[1:]
            if self._constant is not None:
                values[:, self._constant] += self._centres[:, 0] - (values[:, slopes] * self._centres[:, 1:]).sum(1)
            parts["global"], parts["local"] = values[:, :n_global], values[:, n_global:]
        for curves in result.curves.values():
            curves["residual"] += 20 * np.log10(target_spread)
        first = next(iter(result.estimates.values()))
        coefficients = [
            {"node": node, "name": name, "scope": "global" if column < n_global else "local", "value": float(value)}
            for node, row in zip(self.names, np.hstack([first["global"], first["local"]]), strict=True)
            for column, (name, value) in enumerate(zip(self._labels, row, strict=True))
        ]
        sheet = Sheet(["node", "name", "scope", "value"], [list(entry.values()) for entry in coefficients])
        result.answer = Answer("coefficients", {"coefficients": coefficients}, sheets={"coefficients.csv": sheet})
        for node, used in zip(result.nodes, self._used, strict=True):
            node.update(rows_used=used, rows_skipped=self._skipped.get(node["name"], 0))
        result.notes += self._notes
        if passing := [name for name in result.estimates if not settles(result, name)]:
            result.notes.append(
                f"LMS ({', '.join(passing)}) sees each row once, and may stop far from the least-squares answer, "
                "which rls gives."
            )
        if skipped := sum(self._skipped.values()):
            result.notes.append(f"Used {sum(self._used):,} rows, and skipped {skipped:,} with missing cells.")


def _read(paths: list[Path], regression: Regression, notes: list[str]) -> tuple[dict[str, Array], dict[str, int]]:
    """Each node's complete rows, target first, and how many of its rows were not."""
    columns = [regression.target, *regression.shared, *regression.local]
    for index, name in enumerate(columns):
        if name in [*columns[:index], regression.node]:
            raise InputError(f"The column {name!r} is named twice. Give each column one role.")
    if not regression.shared and regression.intercept != "global":
        raise InputError("Name at least one column that all nodes share, with --global COL,COL.")
    pieces: dict[str, list[Array]] = {}
    spelling: dict[str, str] = {}
    origin: dict[str, Path] = {}
    for path, file_name in zip(paths, node_names(paths), strict=True):
        table = read_table(path, columns, regression.node, regression.decimal)
        if table.guessed_labels:
            notes.append(f"{path}: read as Windows-1252. If the nodes' names look wrong, save it as UTF-8.")
        for name, values in zip(columns, table.values.T, strict=True):
            if np.isnan(values).all():
                raise InputError(f"{path}: the column {name!r} has no numbers. Leave it out.")
        rows_of: dict[str, list[int]] = {}
        for row, label in enumerate(table.labels or [file_name] * len(table.values)):
            rows_of.setdefault(label, []).append(row)
        for label, rows in rows_of.items():
            node = spelling.setdefault(fold(label), label) if table.labels else label
            pieces.setdefault(node, []).append(table.values[rows])
            origin[node] = path
    by_node, skipped = {}, {}
    for node, parts in pieces.items():
        values = np.concatenate(parts)
        complete = values[~np.isnan(values).any(1)] if node else values[:0]
        skipped[node] = len(values) - len(complete)
        if len(complete):
            by_node[node] = complete
        elif node and not np.isnan(values).all():  # A footnote in the node column is no node.
            raise InputError(
                f"{origin[node]}: every row of node {node!r} has a missing cell. Fill them in, or remove that node."
            )
    if not by_node:
        raise InputError(f"{paths[0]}: no row is complete. Check the column {regression.node!r}.")
    return by_node, skipped


def _refuse_collinear(
    paths: list[Path], nodes: list[str], designs: list[Array], labels: list[str], n_global: int
) -> None:
    local = sorted(range(n_global, len(labels)), key=lambda column: labels[column] != INTERCEPT)
    remainders = []
    for index, (node, design) in enumerate(zip(nodes, designs, strict=True)):
        own, shared = design[:, local], design[:, :n_global]
        problem = _dependence(
            own, np.linalg.norm(own, axis=0), [labels[column] for column in local], "zero or constant"
        )
        if problem:
            path = paths[index] if len(paths) == len(nodes) else paths[0]
            raise InputError(
                f"{path}: at node {node!r} (rows: {len(design)}), {problem}. Leave it out, or make it global."
            )
        basis = np.linalg.qr(own)[0]
        remainders.append(shared - basis @ (basis.T @ shared))
    sizes = np.linalg.norm(np.concatenate(designs)[:, :n_global], axis=0)
    alone = "constant at each node, or a mix of the local columns"
    if problem := _dependence(np.concatenate(remainders), sizes, labels[:n_global], alone):
        raise InputError(f"{paths[0]}{' and the others' * (len(paths) > 1)}: {problem}. Leave it out.")


def _dependence(columns: Array, sizes: Array, labels: list[str], alone: str) -> str | None:
    """Name the first column that those before it explain."""
    columns = columns / np.where(sizes > 0, sizes, 1)
    triangle = np.asarray(np.linalg.qr(columns, mode="r"))
    for index, label in enumerate(labels):
        if index >= len(triangle) or abs(triangle[index, index]) < _COLLINEAR:
            mix = np.linalg.solve(triangle[:index, :index], triangle[:index, index])
            partners = [repr(other) for other, share in zip(labels, mix, strict=False) if abs(share) > 1e-3]
            return f"the column {label!r} is collinear" + (
                f" with {', '.join(partners)}" if partners else f": it is {alone}"
            )
    return None


def _in_rounds(values: Array, rows: int) -> Array:
    padding = np.zeros((-len(values) % rows, *values.shape[1:]))
    return np.concatenate([values, padding]).reshape(-1, rows, *values.shape[1:])
