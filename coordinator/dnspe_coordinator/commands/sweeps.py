"""`sweeps`: recordings of real receivers, through the processes."""

from pathlib import Path

from dnspe.radio.formats.base import Hints
from dnspe.radio.receivers import Recordings
from dnspe_coordinator.commands.common import Saver, read_scenario
from dnspe_coordinator.commands.network import over_sockets, run_here
from dnspe_coordinator.options import Output, Settings, Web


def sweeps(files: list[Path], hints: Hints, settings: Settings, output: Output, web: Web | None) -> int:
    scenario, saver = read_scenario(settings), Saver(output)
    return run_here(over_sockets(scenario, Recordings(files, scenario, hints)), saver, web)
