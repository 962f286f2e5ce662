"""Where independent tasks run: local threads, or a Dask cluster."""

import pickle
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from os import process_cpu_count
from typing import Any

from bp_gym.errors import BpGymError, check_whole

_CONNECT_SECONDS = 10


@contextmanager
def open_executor(workers: int | None = None, cluster: str | None = None) -> Iterator[Executor]:
    """Threads on all cores, that many threads, or the Dask cluster whose scheduler is at that address."""
    workers = process_cpu_count() if workers is None else check_whole("workers", workers, 1, 4096)
    with one_torch_thread(), _on_cluster(cluster) if cluster else ThreadPoolExecutor(workers) as pool:
        yield pool


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Graphs this small gain nothing from more, and the order of sums must not depend on the machine."""
    torch = sys.modules.get("torch")
    before = torch.get_num_threads() if torch else 1
    if not torch or before == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def _on_cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise BpGymError("A cluster needs Dask. Install bp-gym with its extra: bp-gym[dask].") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BpGymError(f"No Dask scheduler answers at {address} ({error}). Start `dask scheduler`.") from None
    with client:
        yield _Sealed(client.get_executor(pure=False))


class _Sealed(Executor):
    """Sends work as bytes. If Dask itself cannot open it, the error comes as a scheduler's traceback."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor

    def submit[Result](self, function: Callable[..., Result], /, *arguments: Any, **keywords: Any) -> Future[Result]:
        import cloudpickle

        try:
            work = cloudpickle.dumps(partial(function, *arguments, **keywords))
        except (pickle.PicklingError, TypeError, RuntimeError) as error:
            raise BpGymError(f"An agent cannot be sent to the workers ({error}). Run it without a cluster.") from None
        return self._executor.submit(_open_and_run, work)


def _open_and_run(work: bytes) -> Any:
    try:
        function = pickle.loads(work)
    except (ImportError, AttributeError) as error:
        raise BpGymError(
            f"The workers cannot import an agent ({error}). Install its module on each, or start them with its folder "
            "in PYTHONPATH."
        ) from None
    return function()
