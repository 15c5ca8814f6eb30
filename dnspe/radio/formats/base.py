"""What all formats have in common: pieces of a sweep, and cells that may be bad."""

import csv
import math
import re
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dnspe.errors import InputError
from dnspe.estimators.model import Array
from dnspe.system.text import SEPARATORS

MAX_BINS = 2_000_000  # In one sweep of one sensor.
MAX_HZ = 1e12
_GIVE_UP = 1_000  # Bad rows before the first good one.
_MOMENT = re.compile(
    r"(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})[ T]+(\d{1,2}):(\d\d):(\d\d(?:[.,]\d+)?) ?([ap]m)? ?(utc|z|[-+]\d\d:?\d\d)?"
)


class Piece(NamedTuple):
    """One hop of a sweep, or a whole one."""

    time: float | None  # Seconds since 1970.
    centres: Array  # Hz, ascending.
    width: float
    values: Array  # As in the file; NaN where a cell was bad.


class BadRow(ValueError):
    """This row is a missing measurement; the rest of the file still counts."""


class Ambiguous(ValueError):
    """This row shows that the whole file cannot be read without guessing."""


@dataclass
class Reading:
    """The options for one file, and the tally of what it held."""

    name: str
    format: str | None = None
    unit: str | None = None  # db or linear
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


@lru_cache(maxsize=16)
def moment(text: str, in_utc: bool = False) -> float:
    """Seconds since 1970. A time without a zone is taken as this machine's local time, unless `in_utc`."""
    text = text.strip().lower().replace("t", " ", 1) if re.match(r"\s*[\d-]+[tT]", text) else text.strip().lower()
    match = _MOMENT.fullmatch(text)
    if not match:
        if re.fullmatch(r"\S+ +\d{1,2}:\d\d(\.\d+| [ap]m)?", text):
            raise Ambiguous(
                f"the time in {text!r} is not HH:MM:SS; a spreadsheet shortens it so. Use the original file."
            )
        raise BadRow(f"{text[:40]!r} is not a date and time like 2024-12-31 23:59:59")
    one, mark, two, three, hour, minute, second, half, zone = match.groups()
    year, month, day = int(one), int(two), int(three)
    if len(one) < 4:
        year, day = day + 2000 * (day < 100), year
        if mark != "." and day != month and max(day, month) <= 12:
            raise Ambiguous(f"the date in {text!r} could have the day or the month first. Write dates as YYYY-MM-DD.")
        day, month = (month, day) if month > 12 else (day, month)
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    try:
        stamp = datetime(year, month, day, hours, int(minute), tzinfo=UTC if in_utc or zone else None).timestamp()
    except (ValueError, OverflowError):
        raise BadRow(f"{text!r} is no real date") from None
    if zone and zone[0] in "+-":
        stamp -= int(f"{zone[0]}1") * (int(zone[1:3]) * 3600 + int(zone[-2:]) * 60)
    return stamp + float(second.replace(",", "."))
