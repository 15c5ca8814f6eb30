"""Many nodes on one machine from one start of Python: they begin sooner, and share its memory and caches."""

import gc
import os
import sys
import time
from importlib import import_module

from dnspe.process import set_title


def fork_nodes(names: list[str]) -> str:
    """Return in one new process for each name, once the launcher has adopted it. This one prints their pids and ends.

    No socket or thread exists yet, so nothing is inherited that a fork would break.
    """
    import_module("dnspe_node.link")
    gc.freeze()  # Else the collector writes to every shared page.
    spawner = os.getpid()
    for name in names:
        try:
            pid = os.fork()
        except OSError:
            break  # The launcher counts the pids.
        if not pid:
            os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
            set_title(f"dnspe-{name}")
            while os.getppid() == spawner:
                time.sleep(0.01)
            return name
        print(pid, flush=True)
    os._exit(0)
