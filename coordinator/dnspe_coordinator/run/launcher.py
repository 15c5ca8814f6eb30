"""One `dnspe-node` process for each node, on this machine."""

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
from dnspe.process import ONE_THREAD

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
        self._running: dict[int, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> Self:
        try:
            for index, name in enumerate(self._names):
                command = [sys.executable, "-P", "-m", "dnspe_node", f"--name={name}", f"--parent={os.getpid()}"]
                # In a session of their own, so that Ctrl-C reaches the launcher alone.
                self._running[index] = subprocess.Popen(
                    command, env=self._environment, stdin=subprocess.DEVNULL, start_new_session=True
                )
        except OSError as error:
            self.__exit__()
            raise RunError(
                f"Could start only {len(self._running)} nodes ({error.strerror}). Use fewer, or `dnspe simulate`."
            ) from None
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._running.values():
            process.kill()
        for process in self._running.values():
            process.wait()

    def ended(self) -> Iterator[tuple[int, str]]:
        """Each node that has ended since the last call, and how."""
        for index, process in list(self._running.items()):
            if (status := process.poll()) is not None:
                del self._running[index]
                how = f"ended with status {status}"
                with suppress(ValueError):
                    how = f"was killed by {signal.Signals(-status).name}"
                yield index, how

    def __len__(self) -> int:
        return len(self._running)
