"""One `dnspe-node` process for each node, on this machine."""

import json
import os
import resource
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Self

from dnspe.errors import InputError, RunError
from dnspe.net.token import Token
from dnspe.process import ONE_THREAD, adopt_orphans

MAX_PROCESSES = 1_000


def allow_connections(nodes: int) -> None:
    """Each node costs a descriptor, and running out of them raises nothing in ZeroMQ."""
    if nodes > MAX_PROCESSES:
        raise InputError(
            f"{nodes:,} nodes are over the limit of {MAX_PROCESSES:,} processes. Use `dnspe simulate`, or fewer nodes."
        )
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 3 * nodes + 256
    if 0 <= soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard))


class Launcher:
    def __init__(self, names: list[str], token: Token) -> None:
        # The token goes by environment, since other users can read a command line.
        self._environment = {**os.environ, **ONE_THREAD, "DNSPE_TOKEN": token.text()}
        self._names = names
        self._running: dict[int, int] = {}  # Each node's pid. All are our children, so none is reused unseen.

    def __enter__(self) -> Self:
        command = [sys.executable, "-P", "-m", "dnspe_node", f"--parent={os.getpid()}"]
        with suppress(OSError):
            if adopt_orphans():
                names, pipe = json.dumps(self._names).encode(), subprocess.PIPE
                # In a group of their own, so that Ctrl-C reaches the launcher alone.
                forked = subprocess.run(
                    [*command, "--fork"], input=names, stdout=pipe, env=self._environment, process_group=0
                )
                self._running.update(enumerate(map(int, forked.stdout.split())))
            else:
                for index, name in enumerate(self._names):
                    self._running[index] = os.posix_spawn(
                        sys.executable, [*command, f"--name={name}"], self._environment, setpgroup=0
                    )
        if len(self._running) < len(self._names):
            self.__exit__()
            raise RunError(f"Could start only {len(self._running)} nodes. Use fewer, or `dnspe simulate`.")
        return self

    def __exit__(self, *_: object) -> None:
        for pid in self._running.values():
            os.kill(pid, signal.SIGKILL)
        for pid in self._running.values():
            os.waitpid(pid, 0)

    def ended(self) -> Iterator[tuple[int, str]]:
        """Each node that has ended since the last call, and how."""
        for index, pid in list(self._running.items()):
            ended, raw = os.waitpid(pid, os.WNOHANG)
            if ended:
                del self._running[index]
                status = os.waitstatus_to_exitcode(raw)
                how = f"ended with status {status}"
                with suppress(ValueError):
                    how = f"was killed by {signal.Signals(-status).name}"
                yield index, how

    def __len__(self) -> int:
        return len(self._running)
