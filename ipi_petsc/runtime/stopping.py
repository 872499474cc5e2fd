"""Stopping all ranks at the same point on a signal or at one of the user's limits."""

import math
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

from ipi_petsc.runtime.clock import now
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.signals import STOP_SIGNALS, Interception, raise_again

_LIMIT = 1  # no signal that we catch has this number
_GRACE = 0.2  # seconds, within which a pass is left to finish
_running: ContextVar["StopRequest | None"] = ContextVar("running", default=None)
os.register_at_fork(after_in_child=lambda: _running.set(None))


class Stopped(Exception):
    """Ends work that has no partial result."""


class StopRequest:
    """Whether the solve should end early. Once it says yes it stays so."""

    def __init__(self, comm: Communicator, time_limit: float | None = None) -> None:
        self.comm = comm
        self._deadline = now() + (math.inf if time_limit is None else time_limit)
        self._caught = 0
        self._agreed = 0
        self.request: tuple[str, str] | None = None  # a status and its reason

    def make(self, status: str, reason: str) -> None:
        """For a limit that all ranks see at once, so that it ends every later phase too. The first cause stands."""
        if not self._agreed:
            self._agreed, self.request = _LIMIT, (status, reason)

    def poll(self) -> bool:
        """Collective."""
        if not self._agreed:
            self._agreed = int(self.comm.max(self.cause_here())[0])
        return bool(self._agreed)

    def cause_here(self) -> int:
        """Why this rank would stop, without asking the others; 0 if it would not."""
        return self._agreed or self._caught or (_LIMIT if now() > self._deadline else 0)

    def check(self) -> None:
        """Collective."""
        if self.poll():
            raise Stopped

    @contextmanager
    def polled_alone(self) -> Iterator[None]:
        """For a block in which only some ranks work. Leaving it is collective."""
        comm, self.comm = self.comm, Communicator()
        try:
            yield
        finally:
            self.comm, self._agreed = comm, int(comm.max(self._agreed or self._caught)[0])

    @property
    def signal_name(self) -> str | None:
        return signal.Signals(self._agreed).name if self._agreed > _LIMIT else None

    @contextmanager
    def deferring_signals(self) -> Iterator[None]:
        """Hold SIGINT and SIGTERM back until the block has ended in order, then hand them to their own handlers."""
        held = []
        if threading.current_thread() is threading.main_thread():
            # None is a handler from before Python started, which Python's own table could not take back.
            held = [n for n in STOP_SIGNALS if signal.getsignal(n) not in (signal.SIG_IGN, None)]
        with ExitStack() as stack:
            for number in held:
                stack.callback(Interception(number, self._catch).end)
            stack.callback(_running.reset, _running.set(self))
            yield
        if (pending := max(self._caught, self._agreed)) in held:
            # A rank that only heard of it from the others has yet to get it at all.
            (raise_again if pending == self._caught else signal.raise_signal)(pending)

    def _catch(self, number: int) -> None:
        self._caught = number


class _Leaving(Exception):
    pass


@contextmanager
def stoppable(comm: Communicator) -> Iterator[Callable[[], None]]:
    """For a long loop that each rank runs alone, and that calls the function between its turns.

    If the solve that is under way is to stop, the loop is left, and all ranks raise ``Stopped``. So they do any error.
    """
    stop = _running.get()
    began = now()
    has_left = False

    def leave_if_due() -> None:
        if stop is not None and now() - began > _GRACE and stop.cause_here():
            raise _Leaving

    with comm.failing_together():
        try:
            yield leave_if_due
        except _Leaving:
            has_left = True
    if comm.any(has_left) and stop is not None:
        stop.check()
