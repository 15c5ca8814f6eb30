"""What the user sees in the terminal. Results go to standard output, and all else to standard error."""

import sys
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
    shown = present(result)
    for table in shown.tables():
        show_table(table)
    print()
    for note in result.notes:
        print(f"Note: {printable(note)}")
    print(f"{result.status.capitalize()}: {printable(shown.outcome())}")
