"""What the commands share: reading the scenario before a run, and saving the result after it."""

import os
import shlex
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from dnspe.errors import InputError, suggestion
from dnspe.experiment.experiment import Experiment
from dnspe.experiment.scenario import Scenario
from dnspe.experiment.scenario_file import parse_assignment, parse_scenario, parse_value, read_scenario_file
from dnspe.results.destination import Destination
from dnspe.results.files import write_result
from dnspe.results.result import Result
from dnspe.system.process import Stop
from dnspe.system.storage import write_atomically
from dnspe.system.text import printable
from dnspe.theory import diagnosis
from dnspe.views.charts import Chart
from dnspe.views.kinds import present
from dnspe_coordinator.options import Output, Settings, Web
from dnspe_coordinator.terminal import say, show_result

if TYPE_CHECKING:
    from dnspe_coordinator.web.server import Site

_STOP_CHECK_SECONDS = 0.1
_FIGURE_FORMATS = ("png", "pdf", "svg")


def read_scenario(settings: Settings) -> Scenario:
    overrides = {
        key: parse_value(value) for key, value in (parse_assignment(text, "--set") for text in settings.assignments)
    }
    overrides |= {
        key: _offsets(text) if isinstance(text, list) else parse_value(text) for key, text in settings.flags.items()
    }
    if isinstance(overrides.get("step_size"), str) and isinstance(
        listed := parse_value(f"[{overrides['step_size']}]"), list
    ):
        overrides["step_size"] = listed
    if settings.file is not None:
        return read_scenario_file(settings.file, overrides)
    # A container gets its scenario this way, which needs no mount and no permissions.
    text = os.environ.get("DNSPE_SCENARIO", "")
    return parse_scenario(text, "DNSPE_SCENARIO" if text else "", overrides)


def _offsets(texts: list[str]) -> dict[str, float]:
    offsets = {}
    for text in texts:
        name, _, value = text.rpartition("=")
        level = parse_value(value.lower().strip().removesuffix("db").replace("−", "-"))
        if not name or type(level) not in (int, float) or name in offsets:
            raise InputError(f"--offset {text}: write NAME=DB, such as roof=-32.5, and once for each sensor.")
        offsets[name] = level
    return offsets


def warn(experiment: Experiment, prefix: str = "", *, over_sockets: bool) -> list[str]:
    """Say before the run what its result will note."""
    problems, notes = diagnosis.remarks(experiment, over_sockets=over_sockets)
    for problem in problems:
        say(f"Warning: {prefix}{problem}")
    for note in notes:
        say(f"Note: {prefix}{note}")
    return problems + notes


@contextmanager
def serving(web: Web, site: "Site", stop: Stop) -> Iterator[None]:
    from dnspe_coordinator.web.server import Server

    with Server(web, site) as server:
        say(f"Live page: {server.url}")
        yield
        if sys.stdout.isatty() and not stop:  # A short run is over before its user has opened the page.
            say(f"The page stays at {server.url} until you press Ctrl-C.")
            while not stop:
                time.sleep(_STOP_CHECK_SECONDS)


def command_line() -> str:
    """As typed, but for `--out`: that folder is taken now."""
    words = sys.argv[1:]
    kept = [
        word
        for before, word in zip(["", *words], words, strict=False)
        if "--out" not in (before, word.partition("=")[0])
    ]
    return printable(shlex.join(["dnspe", *kept]))


def figure_formats(text: str) -> list[str]:
    formats = [] if text == "none" else [word.strip().lower() for word in text.split(",")]
    for format_ in formats:
        if format_ not in _FIGURE_FORMATS:
            raise InputError(f"--figures {format_}: no such format. {suggestion(format_, [*_FIGURE_FORMATS, 'none'])}")
    return formats


def write_figures(folder: Path, figures: dict[str, list[Chart]], formats: list[str]) -> None:
    for format_ in formats:
        from dnspe.views.figures import render  # Matplotlib takes long to load, and is not always wanted.

        for name, charts in figures.items():
            write_atomically(folder / f"{name}.{format_}", render(charts, format_))


def write_views(result: Result, folder: Path, formats: list[str]) -> None:
    from dnspe_coordinator.web import page

    write_figures(folder, present(result).figure_files(), formats)
    write_atomically(folder / "report.html", page.report(page.result_view(result)).encode())


class Saver:
    """Made before the run, so that a bad `--out` or `--figures` costs no time."""

    def __init__(self, output: Output, *, resuming: bool = False) -> None:
        self.formats = figure_formats(output.figures)
        self.destination = Destination(output.folder, resuming=resuming)

    def save(self, result: Result, further: dict[str, bytes] | None = None) -> int:
        """Write the result with some further files, show it, and give the exit status."""
        result.command = command_line()
        with self.destination.writing() as folder:
            write_result(result, folder)
            write_views(result, folder, self.formats)
            for name, content in (further or {}).items():
                (folder / name).write_bytes(content)
        show_result(result)
        self.announce()
        return exit_status([result])

    def announce(self, main: str = "report.html") -> None:
        print(f"Results are in {printable(str(self.destination.path))}; open {main} there.", flush=True)


def exit_status(results: list[Result]) -> int:
    if any(result.status == "interrupted" for result in results):
        return 130
    return 1 if all(result.failure for result in results) else 0
