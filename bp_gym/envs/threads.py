"""The threads of a vector environment."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from bp_gym.errors import BpGymError

_WORTH_A_THREAD = 3e-4  # seconds of work. Waking one takes a third of that.


class Threads:
    """`count` threads, of which the caller's is one. An error is raised only once all of them have ended."""

    def __init__(self, count: int) -> None:
        self.count, self._seconds = count, np.inf
        self._pool: ThreadPoolExecutor | None = None
        self._process = 0  # a forked child inherits the pool, but not its threads

    def for_each(self, work: Callable[[int], Any], indices: Sequence[int], alone: bool = False) -> None:
        """Call `work` on each index: if `alone`, in order and on this thread. An error names its environment."""

        def some(left: Iterator[int]) -> None:
            for index in left:
                try:
                    work(index)
                except Exception as error:
                    _name(error, index)
                    raise

        self.together(1 if alone else len(indices), partial(some, iter(indices)))

    def shared(self, work: Callable[[], int]) -> int:
        """Run `work` on all threads, or on fewer if it was short the last time. Gives the sum of their results."""
        count, start = max(min(self.count, int(min(self._seconds, 1) / _WORTH_A_THREAD)), 1), time.perf_counter()
        total = sum(self.together(count, work))
        self._seconds = (time.perf_counter() - start) * count
        return total

    def stop(self) -> None:
        """Wait for any work that a Ctrl-C has left running, and end the threads."""
        if self._pool and self._process == os.getpid():
            self._pool.shutdown(cancel_futures=True)
        self._pool = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pool": None}

    def together(self, most: int, work: Callable[[], Any]) -> list[Any]:
        """Run `work` on at most `most` threads at once. Gives each thread's result."""
        if (others := min(most, self.count) - 1) < 1:
            return [work()]
        if not self._pool or self._process != os.getpid():
            self._pool, self._process = ThreadPoolExecutor(self.count - 1), os.getpid()
        futures = [self._pool.submit(work) for _ in range(others)]
        # Not `concurrent.futures.wait`: a second Ctrl-C inside its condition variable becomes a RuntimeError.
        finished: SimpleQueue[Future[Any]] = SimpleQueue()
        for future in futures:
            future.add_done_callback(finished.put)
        try:
            own = work()
        finally:
            for _ in futures:
                finished.get()
        return [own, *(future.result() for future in futures)]


def for_each(threads: Threads | None, work: Callable[[int], Any], indices: Sequence[int], alone: bool = False) -> None:
    """`Threads.for_each` in a vector, and a plain loop in a single environment, which has no threads."""
    if threads:
        threads.for_each(work, indices, alone)
    else:
        for index in indices:
            work(index)


def _name(error: Exception, index: int) -> None:
    if isinstance(error, BpGymError | ResetNeeded):
        error.args = (f"In environment {index}: {error}",)
    else:
        error.add_note(f"It came from environment {index} of the vector.")
