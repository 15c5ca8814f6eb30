"""Text in which one line is one piece."""

from collections.abc import Callable, Iterable, Iterator

from dnspe.radio.formats.base import Piece, Reading

Lines = Iterable[tuple[int, str]]  # Each with its number.


def line_by_line(lines: Lines, reading: Reading, parse: Callable[[str], Piece | None]) -> Iterator[Piece]:
    """`parse` gives None for a line that is no row, and raises ValueError for a bad one, which is skipped."""
    for number, line in lines:
        try:
            piece = parse(line)
        except ValueError as error:
            reading.skip(f"line {number}", error)
        else:
            if piece is not None:
                yield piece
