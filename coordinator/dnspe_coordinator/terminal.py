"""What the user sees in the terminal. Results go to standard output, and all else to standard error."""

import shutil
import sys
import textwrap
import time
from typing import Self

import rich.box
import rich.progress
import rich.table
from rich.console import Console
from rich.text import Text

from dnspe.results.result import Result
from dnspe.system.text import printable
from dnspe.views import tables
from dnspe.views.kinds import present

_MAX_ROWS = 60
_LOG_COLUMNS = 160
_LOG_EVERY = 5.0  # Seconds between lines of progress where there is no terminal.
_ERRORS = Console(stderr=True)


def say(news: str) -> None:
    _ERRORS.print(Text(printable(news)), soft_wrap=True)


class Progress:
    """A bar on a terminal, and a line now and then in a log."""

    def __init__(self, total: int | None, unit: str = "round") -> None:
        self._total = total
        self._unit = unit
        self._done = 0
        self._share = 0.0
        self._logged = time.monotonic()
        self._bar = rich.progress.Progress(
            rich.progress.BarColumn(),
            rich.progress.MofNCompleteColumn(),
            f"{unit}s",
            rich.progress.TimeRemainingColumn(),
            console=_ERRORS,
            transient=True,
            refresh_per_second=4,
            disable=not _ERRORS.is_terminal,
        )
        self._task = self._bar.add_task("", total=total)

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def advance(self, share: float) -> None:
        self._share += share
        self.reach(round(self._share * (self._total or 0)))

    def reach(self, done: int) -> None:
        first = done and not self._done
        self._done = done
        self._bar.update(self._task, completed=min(done, self._total or done))
        if self._bar.disable and (first or time.monotonic() - self._logged > _LOG_EVERY):
            self._logged = time.monotonic()
            of_total = f" of {self._total:,}" if self._total and done <= self._total else ""
            say(f"{self._unit.capitalize()} {done:,}{of_total}")


def show_text(text: str, columns: int | None = None) -> None:
    """Wrapped between words alone, so that a path or a flag can still be copied."""
    text = printable(text)
    if columns:
        text = textwrap.fill(
            text, _width(columns), subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
    print(text)


def show_table(table: tables.Table, width: int | None = None, *, whole: bool = False) -> None:
    drawn = rich.table.Table(
        box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0) if width else (0, 1)
    )
    for index, column in enumerate(table.columns):
        is_text = index in table.text_columns
        drawn.add_column(Text(column), justify="left" if is_text else "right", overflow="fold")
    for row in table.rows if whole else table.rows[:_MAX_ROWS]:
        drawn.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(width=width or (None if sys.stdout.isatty() else _LOG_COLUMNS))
    console.print(Text(f"\n{table.title}", "bold"), drawn)
    if len(table.rows) > _MAX_ROWS and not whole:
        print(f"... and {len(table.rows) - _MAX_ROWS:,} more in the results.")


def show_result(result: Result) -> None:
    shown, after_table = present(result), False
    for piece in shown.for_terminal():
        if isinstance(piece, tables.Table):
            show_table(piece, shown.columns and _width(shown.columns))
        else:
            print(end="\n" * after_table)
            show_text(piece, shown.columns)
        after_table = isinstance(piece, tables.Table)


def _width(most: int) -> int:
    return min(most, shutil.get_terminal_size().columns) if sys.stdout.isatty() else most
