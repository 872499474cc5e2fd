"""A clock that stands still while Numba compiles or loads a kernel, and a notice when it compiles."""

import sys
import time
from typing import Any

from numba.core import event

from ipi_petsc.runtime.launcher import launched


class _Pauses(event.Listener):
    total, _depth, _began = 0.0, 0, 0.0

    def on_start(self, happening: Any) -> None:
        self._began, self._depth = self._began if self._depth else time.perf_counter(), self._depth + 1

    def on_end(self, happening: Any) -> None:
        self._depth -= 1
        self.total += 0.0 if self._depth else time.perf_counter() - self._began


class _Notice(event.Listener):
    is_wanted = True

    def on_start(self, happening: Any) -> None:
        if self.is_wanted and happening.data["dispatcher"].py_func.__module__.startswith("ipi_petsc."):
            self.is_wanted = False
            if launched()[1] == 0 and sys.stderr is not None:
                print("compiling ipi_petsc's kernels; later runs will not need to", file=sys.stderr, flush=True)

    def on_end(self, happening: Any) -> None:
        pass


_pauses, _notice = _Pauses(), _Notice()
event.register("numba:compiler_lock", _pauses)
event.register("numba:compile", _notice)


def now() -> float:
    return time.perf_counter() - _pauses.total


def compile_quietly() -> None:
    _notice.is_wanted = False
