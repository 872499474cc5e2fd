"""Sharing a pass over the states among threads.

A pass may be shared only if no state's result depends on another's, so that any cut gives the same bits. The threads
are Python's own and live for one solve. Numba's parallel layer, which is global and does not survive ``fork``, is
never started.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from ipi_petsc.runtime.clock import now
from ipi_petsc.runtime.cores import usable_cores

T = TypeVar("T")
_LEAST_WORK = 200_000  # entries in a part; with fewer, moving V between the cores' caches took all the gain
_PARTS_PER_THREAD = 4  # so that a thread whose states are cheap takes more of them
_LONG_SOLVE, _WORTH_SAYING = 2.0, 1.3  # seconds, and a gain


class ThreadPool:
    """``count`` includes the caller's own thread."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.shareable_seconds = 0.0  # spent on passes that are long enough to share
        self._helpers = ThreadPoolExecutor(count - 1, "ipi_petsc") if count > 1 else None

    def close(self) -> None:
        if self._helpers:
            self._helpers.shutdown()

    def missed_gain(self, seconds: float) -> float | None:
        """For a long solve on one thread: at best how many times faster all cores would be, if that is worth saying."""
        if self.count > 1 or seconds < _LONG_SOLVE:
            return None
        gain = seconds / (seconds - self.shareable_seconds * (1 - 1 / usable_cores()))
        return gain if gain >= _WORTH_SAYING else None

    def run(self, task: Callable[[int, int], T], n_items: int, work: float) -> list[T]:
        n_parts = min(int(work / _LEAST_WORK), _PARTS_PER_THREAD * self.count, n_items)
        if n_parts < 2:
            return [task(0, n_items)]
        if n_parts > self.count:
            n_parts -= n_parts % self.count  # else the last round would leave threads idle
        began = now()
        results = self._share(self._helpers, task, n_items, n_parts) if self._helpers else [task(0, n_items)]
        self.shareable_seconds += now() - began
        return results

    def _share(self, helpers: ThreadPoolExecutor, task: Callable[[int, int], T], n_items: int, n_parts: int) -> list[T]:
        results: list[Any] = [None] * n_parts
        waiting, tasks = iter(range(n_parts)), [task]

        def take_parts() -> None:
            for part in waiting:
                results[part] = tasks[0](n_items * part // n_parts, n_items * (part + 1) // n_parts)

        submitted = [helpers.submit(take_parts) for _ in range(min(self.count, n_parts) - 1)]
        try:
            take_parts()
        finally:
            # A helper that has not yet woken is not waited for. Its job stays in the queue, and must not keep the
            # task's arrays alive: PETSc notes that a Vec has changed only when its array is given back.
            started = [future for future in submitted if not future.cancel()]
            wait(started)
            tasks.clear()
        for future in started:
            future.result()
        return results


_current: ContextVar[ThreadPool | None] = ContextVar("thread_pool", default=None)
os.register_at_fork(after_in_child=lambda: _current.set(None))


@contextmanager
def using_threads(wanted: int | str | None) -> Iterator[ThreadPool]:
    """``wanted`` is a number or "all". More threads than cores would only wait for each other."""
    cores = 1 if wanted in (None, 1) else usable_cores()
    pool = ThreadPool(cores if wanted == "all" else min(int(wanted or 1), cores))
    token = _current.set(pool)
    try:
        yield pool
    finally:
        _current.reset(token)
        pool.close()


def in_parts(task: Callable[[int, int], T], n_items: int, work: float) -> list[T]:
    """The results of ``task(first, stop)`` on runs that cover the items. ``work`` is the entries read for all."""
    pool = _current.get()
    return pool.run(task, n_items, work) if pool else [task(0, n_items)]
