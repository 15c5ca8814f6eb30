"""From a table's cells to numbers, as spreadsheets in any country write them."""

import math
import re

from dnspe.errors import ContentError

Cell = str | float  # A workbook knows which of its cells are numbers.
LARGEST = 1e100
MISSING = {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "-", "--", "—", ".", "?", "inf", "-inf", "\\n"}
TRUTHS = {
    **dict.fromkeys(("true", "yes", "wahr", "vrai", "verdadero", "vero", "waar"), 1.0),
    **dict.fromkeys(("false", "no", "falsch", "faux", "falso", "onwaar"), 0.0),
}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*")
_NUMERAL = re.compile(r"[-+\d., '’]*\d[.,]?([eE][-+]?\d+)?")


def decimal_mark(cells: dict[str, str], separator: str) -> str | None:
    """Take each cell with its place. Some cell must show which mark is the decimal one: 1,234 alone does not."""
    proof: dict[str, str] = {}
    doubtful = None
    for cell in cells:
        marks = re.findall(r"[.,]", cell)
        if not marks or not _NUMERAL.fullmatch(cell):
            continue
        if not _GROUPED.fullmatch(cell):
            proof.setdefault(marks[-1], cell)
        elif len(marks) > 1:
            proof.setdefault("." if marks[0] == "," else ",", cell)
        elif marks == [","] or separator == ";":
            doubtful = doubtful or cell
    if len(proof) > 1:
        place, cure = cells[proof[","]], "Use one of them throughout."
        raise ContentError(
            f"{place}: {proof[',']!r} has a decimal comma, but {proof['.']!r} has a point. {cure}",
            f"{place}: it has a decimal comma, and another cell a point. {cure}",
        )
    if doubtful and not proof:
        fault = "could be a decimal or thousands. Say which with --decimal point or --decimal comma."
        raise ContentError(f"{cells[doubtful]}: {doubtful!r} {fault}", f"{cells[doubtful]}: the number {fault}")
    return next(iter(proof), None)


def is_numeral(cell: Cell) -> bool:
    return isinstance(cell, float) or bool(_NUMERAL.fullmatch(cell)) or cell.lower() in TRUTHS


def number(cell: Cell, mark: str | None, place: str) -> float:
    """NaN where it is missing."""
    if isinstance(cell, float):
        value = cell
    elif cell.lower() in MISSING or re.fullmatch(r"#[A-Z/0]+[!?]?", cell):  # The latter: a spreadsheet's error.
        return math.nan
    else:
        value = TRUTHS[cell.lower()] if cell.lower() in TRUTHS else _parsed(cell, mark or ".")
    if not abs(value) < LARGEST:
        what = "not numeric" if math.isnan(value) else f"over the limit of {LARGEST:g}"
        fault = f"is {what}. Correct or empty the cell, or leave the column out."
        raise ContentError(f"{place}: {str(cell)[:40]!r} {fault}", f"{place}: the cell {fault}")
    return value


def _parsed(cell: str, mark: str) -> float:
    whole, _, fraction = cell.partition(mark)
    if _GROUPED.fullmatch(whole):
        whole = re.sub(r"[., '’]", "", whole)
    try:
        return math.nan if "_" in cell else float(f"{whole}.{fraction}" if mark in cell or "." in whole else whole)
    except ValueError:
        return math.nan


def text_of(cell: Cell) -> str:
    """
    >>> text_of(2024.0), text_of(0.5)
    ('2024', '0.5')
    """
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")
