"""Where batches of runs are computed: here, on this machine's cores, or on a Dask cluster."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import loky

from dnspe.errors import InputError, RunError
from dnspe.system.process import ONE_THREAD, die_with


@contextmanager
def executor_for(
    workers: int | None, scheduler: str | None = None, stopped: Callable[[], bool] = lambda: False
) -> Iterator[Executor | None]:
    """None stands for this process. After a stop or an error, nobody waits for what the workers are computing."""
    workers = workers or loky.cpu_count()
    if scheduler is not None:
        with _dask_client(scheduler) as client:
            yield client.get_executor(pure=False)
    elif workers > 1:
        # Unlike multiprocessing, loky works from notebooks and from scripts without a main guard.
        pool = loky.ProcessPoolExecutor(workers, initializer=_start_worker, initargs=(os.getpid(),), env=ONE_THREAD)
        abandoned = True
        try:
            # Workers die with the thread that starts them, so let it be this one.
            pool.submit(int).result()
            yield pool
            abandoned = stopped()
        finally:
            pool.shutdown(kill_workers=abandoned)
    else:
        yield None


def _start_worker(parent: int) -> None:
    die_with(parent)
    import_module("dnspe.simulation.batch")  # Now, and not in the time of the first rounds.


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with: pip install 'dnspe[dask]'") from None
    connect: Any = Client
    try:
        return connect(address, timeout=10, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler {address}: {error}. Write it as tcp://HOST:PORT.") from None
    except OSError:
        raise RunError(f"No Dask scheduler answers at {address}. Start one with `dask scheduler`.") from None
