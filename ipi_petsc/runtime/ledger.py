"""The work of a solve: counts, and seconds by phase. PETSc's ``-log_view`` is told of the same work."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ipi_petsc.runtime.clock import now
from ipi_petsc.runtime.petsc import petsc

PHASES = ("greedy", "assembly", "preconditioner", "inner_solves", "forcing_test", "sweeps", "proof", "other")
_PHASE_OF_EVENT = {
    "MDPGreedy": "greedy",
    "MDPGather": "assembly",
    "MDPFactor": "preconditioner",
    "MDPEliminate": "inner_solves",
    "MDPForcingTest": "forcing_test",
    "MDPSweep": "sweeps",
    "MDPComponents": "other",
}
_STAGES = ("Building", "Solving", "Proving")


class Ledger:
    """Each second belongs to one phase, the innermost. A proof's work is all ``proof``, and is not counted."""

    def __init__(self) -> None:
        self.matvecs = 0
        self.sweeps = 0
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self._phases = ["other"]
        self._since = now()

    @property
    def is_proving(self) -> bool:
        return self._phases[-1] == "proof"

    def enter(self, phase: str) -> None:
        self._charge()
        self._phases.append("proof" if self.is_proving else phase)

    def leave(self) -> None:
        self._charge()
        self._phases.pop()

    def _charge(self) -> None:
        time = now()
        self.seconds[self._phases[-1]] += time - self._since
        self._since = time

    def timings(self, total: float) -> dict[str, float]:
        """The phases, with ``other`` as the rest of ``total``."""
        named = {phase: seconds for phase, seconds in self.seconds.items() if phase != "other"}
        return named | {"other": max(total - sum(named.values()), 0.0)}


_current: ContextVar[Ledger | None] = ContextVar("ledger", default=None)


def current_ledger() -> Ledger:
    """Outside a solve, one that nobody reads."""
    return _current.get() or Ledger()


@contextmanager
def keeping_ledger() -> Iterator[Ledger]:
    ledger = Ledger()
    token = _current.set(ledger)
    try:
        with log_stage("Solving"):
            yield ledger
    finally:
        _current.reset(token)


def count_matvec() -> None:
    if (ledger := _current.get()) and not ledger.is_proving:
        ledger.matvecs += 1


def count_sweep() -> None:
    if (ledger := _current.get()) and not ledger.is_proving:
        ledger.sweeps += 1


class Phase:
    """A block whose time belongs to this phase. With an ``event``, it is a line of ``-log_view`` too."""

    def __init__(self, name: str, event: Any = None) -> None:
        self._name, self._event = name, event

    def __enter__(self) -> None:
        if ledger := _current.get():
            ledger.enter(self._name)
        if self._event is not None:
            self._event.begin()

    def __exit__(self, *exception: object) -> None:
        if self._event is not None:
            self._event.end()
        if ledger := _current.get():
            ledger.leave()


@functools.cache
def _registered() -> dict[str, Any]:
    """All at once, since PETSc matches the events and stages of different ranks by their numbers."""
    log = petsc().Log
    events = {name: log.Event(name) for name in (*_PHASE_OF_EVENT, "MatMult")}
    return events | {name: log.Stage(name) for name in _STAGES}


@functools.cache
def log_event(name: str) -> Phase:
    """For one of our passes."""
    return Phase(_PHASE_OF_EVENT[name], _registered()[name])


def log_stage(name: str) -> Any:
    """A context manager for a section of ``-log_view``."""
    return _registered()[name]


def own_matvec() -> Any:
    """A context manager for a product with a policy's matrix that PETSc does not see."""
    count_matvec()
    return _registered()["MatMult"]


@contextmanager
def proving() -> Iterator[None]:
    """For the checks of an answer, with the solves that they need."""
    with log_stage("Proving"), Phase("proof"):
        yield
