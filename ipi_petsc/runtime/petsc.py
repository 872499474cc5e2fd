"""Starting PETSc on first use, and the few facts about it that petsc4py does not give in every version."""

import ctypes
import functools
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError, OptionError, SetupError
from ipi_petsc.runtime.launcher import check_before_start, environment_kept, launched
from ipi_petsc.runtime.signals import actions_kept, not_needed_by_mpi

_HOW_TO_GET_PETSC = """\
PETSc cannot be imported ({cause}). Get petsc4py in one of these ways:
  scripts/setup                                  in a checkout of ipi_petsc; then use .venv/bin/python
  conda install -c conda-forge petsc4py mpi4py
  pip install petsc petsc4py                     builds PETSc; needs cc, make and BLAS
With Debian's python3-petsc4py-real, set PETSC_DIR to the real build under /usr/lib/petscdir/."""
_OTHER_NUMPY = """\
This petsc4py was compiled for another NumPy than {version} ({cause}).
Debian's needs NumPy 1: pip install "numpy<2". Or use scripts/setup, which keeps the two together."""


def _extension() -> Any:
    """The module ``petsc4py.PETSc``, without starting PETSc as importing it would."""
    try:
        import petsc4py.lib

        if "petsc4py.PETSc" in sys.modules:
            return sys.modules["petsc4py.PETSc"]
        with _settings_kept():
            return petsc4py.lib.ImportPETSc()
    except (ImportError, ValueError) as error:
        if "numpy" in str(error).lower():
            raise SetupError(_OTHER_NUMPY.format(version=np.__version__, cause=str(error).split(".  ")[0])) from error
        raise SetupError(_HOW_TO_GET_PETSC.format(cause=error)) from error


@contextmanager
def _settings_kept() -> Iterator[None]:
    """MPI's libraries take over signals, and petsc4py silences a warning of Cython's, which it needs only to start."""
    with actions_kept(not_needed_by_mpi(launched()[0])), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"numpy\.\w+ size changed")
        yield


def start(arguments: Sequence[str] = ()) -> None:
    """Start PETSc with these options, unless the program has started it already."""
    if not _extension().Sys.isInitialized():
        import petsc4py

        check_before_start(mpi_library())
        # Without the option, PETSc takes over SIGPIPE and SIGTERM.
        with environment_kept(), _settings_kept():
            petsc4py.init(["ipi_petsc", "-no_signal_handler", *arguments])


@functools.cache
def petsc() -> Any:
    """The module ``petsc4py.PETSc``, started."""
    start()
    from petsc4py import PETSc

    if np.dtype(PETSc.ScalarType) != np.float64:
        raise SetupError(f"this PETSc computes in {np.dtype(PETSc.ScalarType)}; ipi_petsc needs real double precision")
    return PETSc


@functools.cache
def c_library() -> ctypes.CDLL:
    # Symbols are looked up in the extension's dependencies too: libpetsc and the MPI that it was linked to.
    return ctypes.CDLL(_extension().__file__)


def option_was_used(name: str) -> bool:
    """Whether PETSc has read this option. petsc4py 3.18 lacks ``Options.used``."""
    used = ctypes.c_int(0)
    c_library().PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)


def mpi_library() -> str | None:
    """Name and version of PETSc's MPI, or None if it was built without one."""
    describe = getattr(c_library(), "MPI_Get_library_version", None)
    if describe is None:
        return None
    text, length = ctypes.create_string_buffer(1 << 14), ctypes.c_int(0)
    describe(text, ctypes.byref(length))
    return " ".join(re.split("[,\n]", text.value.decode(errors="replace"))[0].split())


def largest_index() -> int:
    return int(np.iinfo(petsc().IntType).max)


def index_width_error(count: str) -> ModelError:
    """``count`` is such as "has 5"."""
    return ModelError(
        f"a policy's matrix {count} entries on one rank, more than PETSc's index type holds ({largest_index():,}): "
        "use more ranks, or a PETSc built with --with-64-bit-indices"
    )


@contextmanager
def petsc_errors_explained(settings: str) -> Iterator[None]:
    """Turn a PETSc error into one message, and let an exception from a callback through as itself."""
    try:
        yield
    except petsc().Error as error:
        cause: BaseException = error
        while isinstance(cause, petsc().Error) and cause.__cause__ is not None:
            cause = cause.__cause__
        if not isinstance(cause, petsc().Error):
            raise cause from None
        lines = (re.sub(r"^\[\d+\] ?|(?<=-)ipi\d+_", "", line).strip() for line in str(cause).splitlines()[1:])
        words = [line for line in lines if line and not re.search(r"\(\) (at|line) |https?://", line)]
        raise OptionError(f"PETSc refuses {settings}: {'. '.join(words[-2:]) or cause}") from error
