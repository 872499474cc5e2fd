"""PETSc and MPI for one run of the command, and how the run ends on an error."""

import os
import sys
import time
from collections.abc import Iterable
from typing import Any

from ipi_petsc.cli.arguments import Arguments
from ipi_petsc.cli.user_code import look_in_this_folder_too
from ipi_petsc.errors import SetupError, warn_of_input
from ipi_petsc.runtime import petsc as runtime
from ipi_petsc.runtime.communicator import Communicator, communicator_of
from ipi_petsc.runtime.launcher import launched
from ipi_petsc.runtime.options import COMMON_PETSC_OPTIONS, Options, nearest_name
from ipi_petsc.runtime.terminal import say

_SOLVER_PREFIXES = ("ksp_", "pc_", "sub_", "mg_", "redundant_")
_READ_AT_START_OR_EXIT = (
    "skip_petscrc",
    "options_left",
    "options_view",
    "log_view",
    "malloc_dump",
    "memory_view",
    "objects_dump",
    "citations",
)
_WAIT_FOR_OTHERS = 5.0


class Session:
    def __init__(self, known_options: Iterable[str]) -> None:
        self.known_options = sorted(known_options)
        self.comm = Communicator()
        self._farewell: Any = None  # a communicator that no unfinished collective call can be blocking

    def start(
        self, arguments: Arguments, command: str, one_process: bool = False, takes_solver_options: bool = True
    ) -> Options:
        """Give PETSc the options that are left. Return those that it has not used yet: they are for the solver."""
        arguments.refuse_misspellings(self.known_options, command)
        # They have been read in their order of precedence, and must not be read a second time.
        os.environ.pop("PETSC_OPTIONS_YAML", None)
        os.environ["PETSC_OPTIONS"] = "-skip_petscrc"
        if any(name.endswith("_python_type") for name in arguments.left):
            look_in_this_folder_too()
        for_all = {name: value for name, value in arguments.left.items() if not name.startswith(_SOLVER_PREFIXES)}
        self._join([item for name, value in for_all.items() for item in (f"-{name}", value) if item])
        if one_process:
            self.comm.require_one_process(command)
        given = {
            name: value
            for name, value in arguments.left.items()
            if name not in _READ_AT_START_OR_EXIT
            and not runtime.option_was_used(name)
            and (name not in arguments.ambient or (takes_solver_options and name.startswith(_SOLVER_PREFIXES)))
        }
        if takes_solver_options:
            return given
        for name in given if self.comm.rank == 0 else ():
            nearest = nearest_name(name, [*self.known_options, *COMMON_PETSC_OPTIONS])
            warn_of_input(f"the option -{name} was not used; the nearest known name is -{nearest}")
        return {}

    def leave_unused(self, name: str, value: str) -> None:
        """For ``-options_left``. A solver's options are in PETSc's database only while it lives."""
        runtime.petsc().Options().setValue(name, value or None)

    def _join(self, petsc_arguments: list[str]) -> None:
        runtime.start(["-skip_petscrc", *petsc_arguments])
        self.comm = communicator_of(None)
        self._farewell = self.comm.mpi and self.comm.mpi.Dup()

    def end_with(self, message: str, status: int) -> int:
        """Print the message once, and leave no rank waiting for this one."""
        size, rank = launched()
        if size > 1 and self._farewell is None:
            try:
                self._join([])
            except SetupError:
                if rank > 0:
                    time.sleep(2)  # a launcher kills all when the first one ends, and rank 0 has yet to speak
                    return status
        all_failed = self._all_arrive()
        if self.comm.rank == 0 or not all_failed:
            say(message, sys.stderr)
        if not all_failed:
            self._farewell.Abort(status)
        return status

    def _all_arrive(self) -> bool:
        if self._farewell is None:
            return True
        arrival, deadline = self._farewell.Ibarrier(), time.monotonic() + _WAIT_FOR_OTHERS
        while not arrival.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.001)
        return True
