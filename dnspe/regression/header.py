"""Which line of a table names its columns, and the cells of the lines below it."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from dnspe.errors import ContentError, InputError, suggestion
from dnspe.regression.cells import Cell
from dnspe.system.names import fold, printable
from dnspe.system.text import SEPARATORS

WITHIN = 100  # Lines.
Row = tuple[int, Sequence[Cell]]  # With its line.


@dataclass(frozen=True)
class Header:
    line: int
    separator: str  # Empty in a workbook.
    names: list[str]

    def found(self, wanted: list[str]) -> int:
        return len({fold(piece) for name in wanted for piece in (name, *name.split(","))} & self._pieces())

    def _pieces(self) -> set[str]:
        """A name with a comma may have been taken apart on the command line."""
        return {fold(piece) for name in self.names for piece in (name, *name.split(","))}

    def has(self, name: str) -> bool:
        return fold(name) in map(fold, self.names)

    def rejoined(self, pieces: list[str]) -> list[str]:
        """Pieces of a flag's A,B that are no columns, and together name one, become that one."""
        whole = {tuple(fold(piece) for piece in name.split(",")): name.strip() for name in self.names if "," in name}
        for parts, name in whole.items():
            for start in range(len(pieces)):
                run = pieces[start : start + len(parts)]
                if tuple(map(fold, run)) == parts and not all(map(self.has, run)):
                    pieces = [*pieces[:start], name, *pieces[start + len(parts) :]]
        return pieces

    def places(self, wanted: list[str], origin: str) -> list[int]:
        places, here = [], f"{origin}, line {self.line}"
        for name in wanted:
            alike = [place for place, own in enumerate(self.names) if fold(own) == fold(name)]
            matches = [place for place in alike if self.names[place].strip() == name] or alike
            if not matches:
                fault = f"{here}: there is no column {name!r}."
                hint = suggestion(name, [printable(own.strip())[:40] for own in self.names])
                if fold(name) in self._pieces():
                    hint += """ Put a name with a comma in quotes, as in --global '"size, m2",age'."""
                if not name.isascii():
                    hint += " If the letters look wrong, save the file as UTF-8."
                raise ContentError(f"{fault} {hint}", f"{fault} The site's own message names those that it has.")
            if len(matches) > 1:
                raise InputError(f"{here}: two columns are named {name!r}. Rename one.")
            places.append(matches[0])
        return places


def readings(line: str, number: int) -> Iterator[Header]:
    """The line as a header, under each separator."""
    for separator in SEPARATORS:
        for _, cells in rows_of([line.lstrip("# ")], separator, number - 1, ""):
            yield Header(number, separator, list(map(str, cells)))


def best_header(candidates: Iterable[Header], wanted: list[str], origin: str) -> Header:
    """The one that gives most of the wanted names; a title above it is passed over."""

    def merit(header: Header) -> tuple[int, ...]:
        whole, width = sum(map(header.has, wanted)), len(header.names)
        is_split = width > 1  # A line that has not come apart holds every name as a piece.
        return whole + is_split * header.found(wanted), header.separator != " ", is_split, -header.line, width

    best = max(candidates, key=merit, default=None)
    if best is None:
        raise InputError(f"{origin}: it is empty, or its first {WITHIN} lines are. Put the header at the top.")
    return best


def rows_of(lines: Iterable[str], separator: str, skipped: int, origin: str) -> Iterator[Row]:
    """Those that are not blank. Without an `origin`, a line that cannot be read is none."""
    has_ended = False

    def watched() -> Iterator[str]:
        nonlocal has_ended
        yield from map(str.lstrip, lines) if separator == " " else lines
        has_ended = True

    reader = csv.reader(watched(), delimiter=separator, skipinitialspace=True)
    first = skipped + 1  # The line on which the next row begins.
    try:
        for cells in reader:
            if has_ended and "\n" in cells[-1].strip():  # Only inside quotes does the reader look past a row.
                raise csv.Error("a cell runs on to the end of the file")
            if "".join(cells).strip():
                yield skipped + reader.line_num, cells
            first = skipped + reader.line_num + 1
    except csv.Error as error:
        if origin:
            raise InputError(f"{origin}, line {first}: {error}. Is a quote left open? Close or remove it.") from None
