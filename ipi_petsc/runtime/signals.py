"""Leaving the program's signal handlers as they were, also those that Python does not know of."""

import ctypes
import functools
import signal
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_ACTION_BYTES = 512  # more than a struct sigaction takes on any system


@functools.cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def not_needed_by_mpi(n_ranks: int) -> set[int]:
    """Open MPI takes the signals of a crash, and UCX takes SIGHUP. MPICH hears of a failed rank by SIGUSR1."""
    for_ranks = {signal.SIGUSR1, signal.SIGCHLD, signal.SIGPIPE} if n_ranks > 1 else set()
    return set(range(1, 32)) - for_ranks


@contextmanager
def actions_kept(numbers: Iterable[int]) -> Iterator[None]:
    """``signal.signal`` would not put back a handler that C code has set, nor a flag such as SA_RESTART."""
    actions = {int(number): ctypes.create_string_buffer(_ACTION_BYTES) for number in numbers}
    saved = [number for number, action in actions.items() if _libc().sigaction(number, None, action) == 0]
    try:
        yield
    finally:
        for number in saved:
            _libc().sigaction(number, actions[number], None)


def raise_again(number: int) -> None:
    """For a signal that was caught and held back. An event loop such as asyncio's has been told of it already."""
    wakeup = signal.set_wakeup_fd(-1)
    try:
        signal.raise_signal(number)
    finally:
        signal.set_wakeup_fd(wakeup)
