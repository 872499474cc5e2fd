"""Leaving the program's signal handlers as they were, also those that Python does not know of."""

import ctypes
import functools
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_ACTION_BYTES = 512  # more than a struct sigaction takes on any system


@functools.cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def not_needed_by_mpi(n_ranks: int) -> set[int]:
    """Open MPI takes the signals of a crash, and UCX takes SIGHUP. MPICH hears of a failed rank by SIGUSR1."""
    for_ranks = {signal.SIGUSR1, signal.SIGCHLD, signal.SIGPIPE} if n_ranks > 1 else set()
    return set(range(1, 32)) - for_ranks


class _SavedAction:
    """``signal.signal`` would not put back a handler that C code has set, nor a flag such as SA_RESTART."""

    def __init__(self, number: int) -> None:
        self._number, self._action = int(number), ctypes.create_string_buffer(_ACTION_BYTES)
        self._is_known = _libc().sigaction(self._number, None, self._action) == 0

    def restore(self) -> None:
        if self._is_known:
            _libc().sigaction(self._number, self._action, None)


@contextmanager
def actions_kept(numbers: Iterable[int]) -> Iterator[None]:
    actions = [_SavedAction(number) for number in numbers]
    try:
        yield
    finally:
        for action in actions:
            action.restore()


class Interception:
    """Gives one of ``STOP_SIGNALS`` to ``listener`` in place of the program's handler, but not in a forked child."""

    def __init__(self, number: int, listener: Callable[[int], None]) -> None:
        self._number, self._listener = number, listener
        self._action, self._handler = _SavedAction(number), signal.getsignal(number)
        signal.signal(number, self)

    def __call__(self, number: int, frame: object) -> None:
        self._listener(number)

    def end(self) -> None:
        signal.signal(self._number, self._handler)
        self._action.restore()


class _Fork(threading.local):
    """A child that kept our handlers could not be ended, and ``multiprocessing`` would wait for it for ever."""

    blocked: frozenset[int] = frozenset()

    def begin(self) -> None:
        # Until the child has its handlers back, a signal to it must wait, or it would be lost.
        ours = {number for number in STOP_SIGNALS if isinstance(signal.getsignal(number), Interception)}
        self.blocked = frozenset(ours - signal.pthread_sigmask(signal.SIG_BLOCK, ours))

    def end(self) -> None:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, self.blocked)

    def end_in_child(self) -> None:
        for number in STOP_SIGNALS:
            while isinstance(handler := signal.getsignal(number), Interception):
                handler.end()
        self.end()


_fork = _Fork()
os.register_at_fork(before=_fork.begin, after_in_parent=_fork.end, after_in_child=_fork.end_in_child)


def raise_again(number: int) -> None:
    """For a signal that was caught and held back. An event loop such as asyncio's has been told of it already."""
    wakeup = signal.set_wakeup_fd(-1)
    try:
        signal.raise_signal(number)
    finally:
        signal.set_wakeup_fd(wakeup)
