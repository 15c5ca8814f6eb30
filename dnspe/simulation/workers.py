"""Where batches of runs are computed: here, on this machine's cores, or on a Dask cluster."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from dnspe.errors import InputError, RunError
from dnspe.system.pool import cores, worker_pool


@contextmanager
def executor_for(
    workers: int | None, scheduler: str | None = None, stopped: Callable[[], bool] = lambda: False
) -> Iterator[Executor | None]:
    """None stands for this process."""
    workers = workers or cores()
    if scheduler is not None:
        with _dask_client(scheduler) as client:
            yield client.get_executor(pure=False)
    elif workers > 1:
        with worker_pool(workers, "dnspe.simulation.batch", stopped) as pool:
            # Workers die with the thread that starts them, so let it be this one.
            pool.submit(int).result()
            yield pool
    else:
        yield None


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
