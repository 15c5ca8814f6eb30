"""What all formats have in common: pieces of a sweep, and cells that may be bad."""

import csv
import math
import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dnspe.errors import InputError
from dnspe.estimators.model import Array
from dnspe.radio.formats.clock import Clock
from dnspe.radio.formats.problems import Ambiguous, BadRow
from dnspe.system.text import SEPARATORS

MAX_BINS = 2_000_000  # In one sweep of one sensor.
MAX_HZ = 1e12
UNCALIBRATED = "dB"
_LEVEL_UNITS = {r"db[uµμ]v/m": "dBµV/m", r"db[uµμ]v": "dBµV", "dbmv": "dBmV", "dbm/hz": "dBm/Hz", "dbm": "dBm"}
_GIVE_UP = 1_000  # Bad rows before the first good one.


class Piece(NamedTuple):
    """One hop of a sweep, or a whole one."""

    time: float | None  # Seconds since 1970.
    centres: Array  # Hz, ascending.
    width: float
    values: Array  # As in the file; NaN where a cell was bad.


@dataclass
class Reading:
    """The options for one file, and the tally of what it held."""

    name: str
    format: str | None = None
    unit: str | None = None  # db or linear
    level_unit: str = UNCALIBRATED  # What its decibels are referred to, if it says so.
    clock: Clock = field(default_factory=Clock)
    forced: bool = field(init=False)
    good_rows: int = 0
    bad_rows: int = 0
    bad_cells: int = 0
    first_problem: str = ""
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.forced = self.format is not None

    def skip(self, place: str, error: ValueError) -> None:
        if isinstance(error, Ambiguous):
            raise InputError(f"{self.name}, {place}: {error}") from None
        self.bad_rows += 1
        self.first_problem = (
            self.first_problem or f"{place}: {error if isinstance(error, BadRow) else 'a field is not a number'}"
        )
        if not self.good_rows and self.bad_rows > _GIVE_UP:
            raise self.unreadable()

    def unreadable(self) -> InputError:
        cause = f" ({self.first_problem})" if self.first_problem else ""
        return InputError(
            f"{self.name}: read as {self.format}, it holds no measurement{cause}. Check the file, "
            "or name its format with --format."
        )


def level_unit(text: str) -> str:
    """The unit that a column's name gives.

    >>> level_unit("power_dbm"), level_unit("Maximum [dBµV/m]"), level_unit("dBFS")
    ('dBm', 'dBµV/m', 'dB')
    """
    named = (unit for pattern, unit in _LEVEL_UNITS.items() if re.search(rf"{pattern}(?![a-z])", text.lower()))
    return next(named, UNCALIBRATED)


def separator_of(line: str) -> str:
    """A comma may be a decimal mark, so any other separator outside quotes goes first."""
    bare = re.sub(r'"[^"]*"', "", line.strip())
    return next((mark for mark in (*SEPARATORS[1:-1], ",") if mark in bare), " ")


def split(line: str, separator: str) -> list[str]:
    """Cells with a point for decimals, and without the empty ones that spreadsheets pad rows with."""
    line = line.rstrip(f" \n{separator}")
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise BadRow(str(error)) from None
        while cells and not cells[-1].strip():
            cells.pop()
        return [cell.replace(",", ".") for cell in cells]
    line = line if separator == "," else line.replace(",", ".")
    return line.split(None if separator == " " else separator)


def numbers(cells: list[str]) -> Array:
    try:
        return np.array(cells, float)
    except ValueError:
        return np.array([number(cell) for cell in cells])


def number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def hertz(cell: str) -> float:
    """Thousands marks are dropped where they cannot be decimals, as in 88.000.000."""
    cell = cell.strip()
    return float(re.sub(r"\D", "", cell) if re.fullmatch(r"\d{1,3}([. ']\d{3}){2,}", cell) else cell)


def evenly(first: float, step: float, count: int) -> Array:
    if not (0 < step < MAX_HZ and -step <= first < MAX_HZ and count > 0):
        raise BadRow("the frequencies make no sense")
    if count > MAX_BINS:
        raise Ambiguous(f"{count:,} bins, and the limit is {MAX_BINS:,}. Record with wider bins.")
    return first + step * np.arange(count)
