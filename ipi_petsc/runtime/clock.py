"""A clock that stands still during one-off work, such as compiling a kernel, and the notices about compiling."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ipi_petsc.runtime.launcher import launched

_REMEDY = "NUMBA_CACHE_DIR names another folder"


class _Pauses(threading.local):
    total, is_paused = 0.0, False


_pauses = _Pauses()
_said: set[str] = set()


def now() -> float:
    return time.perf_counter() - _pauses.total


@contextmanager
def paused() -> Iterator[None]:
    was_paused = _pauses.is_paused
    began = time.perf_counter()
    _pauses.is_paused = True
    try:
        yield
    finally:
        _pauses.is_paused = was_paused
        _pauses.total += 0.0 if was_paused else time.perf_counter() - began


def announce_compiling(can_be_kept: bool) -> None:
    later = "later runs will not need to" if can_be_kept else f"so will later runs, as none can be kept: {_REMEDY}"
    _say_once("compiling", f"compiling ipi_petsc's kernels; {later}")


def announce_failed_save(cause: str) -> None:
    _say_once("saving", f"ipi_petsc's kernels cannot be kept in {cause}. Later runs will compile too; {_REMEDY}")


def compile_quietly() -> None:
    _said.add("compiling")


def _say_once(topic: str, text: str) -> None:
    if topic not in _said and launched()[1] == 0 and sys.stderr is not None:
        print(text, file=sys.stderr, flush=True)
    _said.add(topic)
