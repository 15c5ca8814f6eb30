"""What the user sees in the terminal. Results go to standard output, and all else to standard error."""

import sys
import time
from typing import Self

import rich.box
import rich.progress
import rich.table
from rich.console import Console
from rich.text import Text

from dnspe.result import Result
from dnspe.text import printable
from dnspe.views import tables

_MAX_ROWS = 60
_LOG_EVERY = 5.0  # Seconds between lines of progress where there is no terminal.
_ERRORS = Console(stderr=True)


def say(news: str) -> None:
    _ERRORS.print(Text(printable(news)), soft_wrap=True)


class Progress:
    """A bar on a terminal, and a line now and then in a log."""

    def __init__(self, total: int | None) -> None:
        self._total, self._done, self._logged = total, 0, time.monotonic()
        self._bar = rich.progress.Progress(
            rich.progress.BarColumn(),
            rich.progress.MofNCompleteColumn(),
            "rounds",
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

    def advance(self, rounds: int) -> None:
        self.reach(self._done + rounds)

    def reach(self, round_: int) -> None:
        first = round_ and not self._done
        self._done = round_
        self._bar.update(self._task, completed=min(round_, self._total or round_))
        if self._bar.disable and (first or time.monotonic() - self._logged > _LOG_EVERY):
            self._logged = time.monotonic()
            say(f"Round {round_:,}" + (f" of {self._total:,}" if self._total and round_ <= self._total else ""))


def show_table(table: tables.Table) -> None:
    drawn = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, column in enumerate(table.columns):
        is_text = index in table.text_columns
        drawn.add_column(Text(column), justify="left" if is_text else "right", overflow="fold")
    for row in table.rows[:_MAX_ROWS]:
        drawn.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else 160)
    console.print(Text(f"\n{table.title}", "bold"), drawn)
    if len(table.rows) > _MAX_ROWS:
        print(f"... and {len(table.rows) - _MAX_ROWS:,} more in the results.")


def show_result(result: Result) -> None:
    for table in tables.tables(result):
        show_table(table)
    print()
    for note in result.notes:
        print(f"Note: {printable(note)}")
    print(f"{result.status.capitalize()}: {printable(tables.outcome(result))}")
