"""One `dnspe-node` process for each node, on this machine."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from dnspe.errors import InputError, RunError
from dnspe.net.token import Token
from dnspe.system.children import Children
from dnspe.system.process import ONE_THREAD, allow_descriptors

MAX_PROCESSES = 1_000
_DESCRIPTORS_A_NODE = 3
_SPARE_DESCRIPTORS = 256


def allow_connections(nodes: int) -> None:
    """Each node costs descriptors, and running out of them raises nothing in ZeroMQ."""
    if nodes > MAX_PROCESSES:
        raise InputError(
            f"{nodes:,} nodes are over the limit of {MAX_PROCESSES:,} processes. Use `dnspe simulate`, or fewer nodes."
        )
    allow_descriptors(_DESCRIPTORS_A_NODE * nodes + _SPARE_DESCRIPTORS)


@contextmanager
def launched(names: list[str], token: Token, flags: list[str]) -> Iterator[Children]:
    # The token goes by environment, since other users can read a command line.
    environment = {**os.environ, **ONE_THREAD, "DNSPE_TOKEN": token.text()}
    command = [sys.executable, "-P", "-m", "dnspe_node", f"--parent={os.getpid()}", *flags]
    nodes = Children(command, names, environment)
    try:
        if len(nodes) < len(names):
            raise RunError(f"Could start only {len(nodes)} nodes. Use fewer, or `dnspe simulate`.")
        yield nodes
    finally:
        nodes.kill()
