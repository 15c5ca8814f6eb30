"""`fit` and `sweeps`: the user's own files, through the processes."""

from pathlib import Path

from dnspe.errors import InputError
from dnspe.experiment.source import Source
from dnspe.radio.formats.base import Hints
from dnspe.regression.array_file import holds_arrays, load_arrays
from dnspe.regression.tables import Regression, Tables
from dnspe_coordinator.commands.common import Saver, read_scenario
from dnspe_coordinator.commands.network import over_sockets, run_here
from dnspe_coordinator.options import Output, Settings, Web


def fit(files: list[Path], regression: Regression, settings: Settings, output: Output) -> int:
    scenario, saver = read_scenario(settings), Saver(output)
    source: Source
    if regression.target:
        source = Tables(files, regression)
    elif len(files) == 1 and holds_arrays(files[0]):
        source = load_arrays(files[0])
    else:
        raise InputError(
            f"{files[0]}: for tables, name the columns: --target COL --global COL,COL. "
            "Arrays come in one .npz or .mat file."
        )
    try:
        experiment = over_sockets(scenario, source)
    except InputError as error:  # The weights and step sizes may be the file's.
        raise InputError(f"{files[0]}: {error}") from None
    return run_here(experiment, saver, None)


def sweeps(files: list[Path], hints: Hints, settings: Settings, output: Output, web: Web | None) -> int:
    from dnspe.radio.receivers import Recordings

    scenario, saver = read_scenario(settings), Saver(output)
    return run_here(over_sockets(scenario, Recordings(files, scenario, hints)), saver, web)
