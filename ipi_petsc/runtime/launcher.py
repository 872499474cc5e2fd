"""What mpiexec or srun tells a process, and errors that all the processes raise at once."""

import ctypes
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ipi_petsc.errors import SetupError

_OPEN_MPI_SIZE = "OMPI_COMM_WORLD_SIZE"
_SLURM_SIZE = "SLURM_STEP_NUM_TASKS"
_VARIABLES = (
    (_OPEN_MPI_SIZE, "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MPI_LOCALNRANKS", "PMI_ID"),  # MPICH's -pmi-port tells only the number on this machine
    (_SLURM_SIZE, "SLURM_PROCID"),
)
# Of launchers that need not tell a size.
_SIGNS = ("PMIX_", "PMI_", "OMPI_COMM_WORLD_", "SLURM_STEP", "FLUX_JOB_", "ALPS_APP_", "PALS_", "JSM_")
_LOCAL_SIZES = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PMI_LOCAL_SIZE", "PALS_LOCAL_SIZE")
_SILENT = "_another_rank_speaks"
_LONE_START = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}


def launched() -> tuple[int, int]:
    """The number of processes, or a lower bound, and this one's rank, as the launcher tells them; else (0, 0)."""
    for size, rank in _VARIABLES:
        # The shell of srun --pty has the variables of all its tasks, but what it starts is alone.
        is_shell = size == _SLURM_SIZE and "SLURM_PTY_PORT" in os.environ
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit() and not is_shell:
            return max(int(os.environ[size]), int(os.environ[rank]) + 1), int(os.environ[rank])
    return 0, 0


def ranks_on_this_machine() -> int:
    """Or a lower bound, where the launcher does not tell."""
    if launched()[0] <= 1:
        return 1
    for name in _LOCAL_SIZES:
        if os.environ.get(name, "").isdigit():
            return max(int(os.environ[name]), 1)
    # Slurm writes "4(x2),3" for two machines with four and one with three.
    counts = re.findall(r"(?:^|,)([1-9]\d*)", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    return min(map(int, counts), default=1)


def _has_launcher() -> bool:
    return any(name.startswith(_SIGNS) and "_MCA_" not in name for name in os.environ)


def prefer_lone_start() -> None:
    """For a program of ours: without a launcher, let Open MPI skip its daemon and its search for networks."""
    if not _has_launcher():
        for name, value in _LONE_START.items():
            os.environ.setdefault(name, value)


@contextmanager
def environment_kept() -> Iterator[None]:
    """MPI, started alone, sets variables behind Python's back. A child's mpiexec would take them for its own."""
    before = _c_environment()
    yield
    if not _has_launcher():
        for name in _c_environment() - before:
            if name.startswith((b"OMPI_", b"PMIX_", b"ORTE_", b"PRTE_", b"OPAL_")):
                os.unsetenv(name)


def _c_environment() -> set[bytes]:
    entries, names = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ"), set[bytes]()
    index = 0
    while entries and entries[index] is not None:
        names.add(entries[index].partition(b"=")[0])
        index += 1
    return names


def check_before_start(library: str | None) -> None:
    """These mismatches would abort inside PETSc's start. Others show only after it, as ranks that are each alone."""
    size, rank = launched()
    if size > 1 and (library is None or ("MPICH" in library and _OPEN_MPI_SIZE in os.environ)):
        raise mismatch_error(size, rank, library)


def mismatch_error(size: int, rank: int, library: str | None) -> Exception:
    cause = (
        f"the launcher does not belong to PETSc's MPI ({library}); use that MPI's mpiexec, as in .venv/bin/mpiexec"
        if library
        else "this PETSc was built without MPI; run one process, or get one with MPI (scripts/setup --from-source)"
    )
    if _SLURM_SIZE in os.environ:
        cause += f". If this is one process in the shell of an srun, unset {_SLURM_SIZE}"
    return mark_shared(SetupError(f"{size} processes were started, but they cannot work together: {cause}"), rank == 0)


def mark_shared(error: Exception, speaks: bool) -> Exception:
    """For an error that all ranks raise: if nothing catches it, only the rank that speaks prints it."""
    if not speaks:
        vars(error)[_SILENT] = True
        if not isinstance(sys.excepthook, _Silencer):
            sys.excepthook = _Silencer(sys.excepthook)
    return error


class _Silencer:
    def __init__(self, previous: Callable[..., object]) -> None:
        self._previous = previous

    def __call__(self, kind: type[BaseException], error: BaseException, trace: object) -> None:
        if not getattr(error, _SILENT, False):
            self._previous(kind, error, trace)
