"""Named columns of numbers out of a CSV file, as spreadsheets in any country save it."""

import csv
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from dnspe.errors import InputError, suggestion
from dnspe.estimators.model import Array
from dnspe.system.text import SEPARATORS, fold, open_input, printable

MAX_CELLS = 50_000_000
_HEADER_WITHIN = 100  # Lines.
_MISSING = {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "-", "--", "—", ".", "?", "inf", "-inf", "\\n"}
_TOTALS = {"total", "totals", "grand total", "sum", "subtotal"}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*")


@dataclass(frozen=True)
class Table:
    values: Array  # (rows, columns); NaN where a cell is missing.
    labels: list[str]  # Each row's entry in the node column, if one was asked for.
    guessed_labels: bool  # Whether their letters rest on a guess of the code page.


def read_table(path: Path, columns: list[str], label: str | None, decimal: str | None) -> Table:
    wanted = [*columns, *([label] if label else [])]
    with open_input(path) as source:
        lines = source.lines()
        head = list(islice(lines, _HEADER_WITHIN))
        skipped, separator, width, places = _find_header(path, head, wanted)
        numbers, rows = [], []
        for number, cells in _rows(path, chain(head[skipped:], lines), separator, skipped):
            if any(cell.strip() for cell in cells[width:]):
                raise InputError(
                    f"{path}, line {number}: {len(cells)} cells, but the header has {width}. "
                    f"Put quotes around cells that hold {separator!r}."
                )
            row = [cells[place].strip("\0").strip() if place < len(cells) else "" for place in places]
            repeated = not row[0][-1:].isdigit() and [fold(cell) for cell in row] == [fold(name) for name in wanted]
            if not repeated and cells[0].strip(" :").lower() not in _TOTALS:
                numbers.append(number)
                rows.append(row)
                source.values_read += len(cells)
            if len(rows) * len(wanted) > MAX_CELLS:
                raise InputError(f"{path}: over the limit of {MAX_CELLS:,} cells. Use fewer rows or columns.")
    if not rows:
        raise InputError(f"{path}: there are no rows under the header.")
    first_seen: dict[str, str] = {}
    for number, row in zip(numbers, rows, strict=True):
        for name, cell in zip(columns, row, strict=False):
            if cell not in first_seen:
                first_seen[cell] = f"{path}, line {number}, column {name}"
    mark = decimal or _decimal_mark(first_seen, separator)
    value = {cell: _number(cell, mark, place) for cell, place in first_seen.items()}
    values = np.array([[value[cell] for cell in row[: len(columns)]] for row in rows])
    labels = ["" if row[-1].lower() in _MISSING else printable(row[-1]) for row in rows] if label else []
    return Table(values, labels, source.guessed_code_page and not "".join(labels).isascii())


def _rows(path: Path, lines: Iterable[str], separator: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(
        map(str.lstrip, lines) if separator == " " else lines, delimiter=separator, skipinitialspace=True
    )
    try:
        for cells in reader:
            text = "".join(cells).strip()
            if text and not text.startswith("# "):
                yield skipped + reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {skipped + reader.line_num}: {error}. Is a quote left open?") from None


def _find_header(path: Path, head: list[str], wanted: list[str]) -> tuple[int, str, int, list[int]]:
    """The line and separator that give most of the wanted names; a title above it is passed over."""
    candidates = []
    for number, line in enumerate(head, 1):
        for separator in SEPARATORS:
            cells = next(_rows(path, [line.lstrip("# ")], separator, number - 1), (0, []))[1]
            found = len({fold(name) for name in wanted} & {fold(cell) for cell in cells})
            candidates.append(((found, separator != " ", len(cells) > 1, -number, len(cells)), separator, cells))
    if not any(cells for _, _, cells in candidates):
        raise InputError(f"{path}: it is empty, or its first {_HEADER_WITHIN} lines are. Put the header at the top.")
    score, separator, cells = max(candidates, key=lambda candidate: candidate[0])
    line_number, places = -score[3], []
    for name in wanted:
        alike = [place for place, cell in enumerate(cells) if fold(cell) == fold(name)]
        matches = [place for place in alike if cells[place].strip() == name] or alike
        if not matches:
            hint = suggestion(name, [printable(cell.strip())[:40] for cell in cells])
            if not name.isascii():
                hint += " If the letters look wrong, save the file as UTF-8."
            raise InputError(f"{path}, line {line_number}: there is no column {name!r}. {hint}")
        if len(matches) > 1:
            raise InputError(f"{path}, line {line_number}: two columns are named {name!r}. Rename one.")
        places.append(matches[0])
    return line_number, separator, len(cells), places


def _decimal_mark(cells: dict[str, str], separator: str) -> str:
    """Some cell must show which mark is the decimal one: 1,234 alone does not."""
    proof: dict[str, str] = {}
    doubtful = None
    for cell in cells:
        marks = re.findall(r"[.,]", cell)
        if not marks or not re.fullmatch(r"[-+\d., '’]*\d[.,]?([eE][-+]?\d+)?", cell):
            continue
        if not _GROUPED.fullmatch(cell):
            proof.setdefault(marks[-1], cell)
        elif len(marks) > 1:
            proof.setdefault("." if marks[0] == "," else ",", cell)
        elif marks == [","] or separator == ";":
            doubtful = doubtful or cell
    if len(proof) > 1:
        raise InputError(
            f"{cells[proof[',']]}: {proof[',']!r} has a decimal comma, but {proof['.']!r} has a point. "
            "Use one of them throughout."
        )
    if doubtful and not proof:
        raise InputError(
            f"{cells[doubtful]}: {doubtful!r} could be a decimal or thousands. "
            "Say which with --decimal point or --decimal comma."
        )
    return next(iter(proof), ".")


def _number(cell: str, mark: str, place: str) -> float:
    if cell.lower() in _MISSING or re.fullmatch(r"#[A-Z/0]+[!?]?", cell):  # The latter: a spreadsheet's error.
        return math.nan
    whole, _, fraction = cell.partition(mark)
    if _GROUPED.fullmatch(whole):
        whole = re.sub(r"[., '’]", "", whole)
    try:
        value = float(f"{whole}.{fraction}" if mark in cell or "." in whole else whole)
    except ValueError:
        value = math.nan
    if not abs(value) < 1e100 or "_" in cell:
        raise InputError(f"{place}: {cell[:40]!r} is not numeric. Correct or empty the cell, or leave the column out.")
    return value
