"""One BLAS thread during a solve."""

import functools
from contextlib import AbstractContextManager

from threadpoolctl import ThreadpoolController

from ipi_petsc.runtime.clock import paused
from ipi_petsc.runtime.petsc import petsc

ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}


@functools.cache
def _controller() -> ThreadpoolController:
    with paused():  # the search for libraries is made once, and is no part of a solve's time
        petsc()  # its BLAS must be loaded to be found
        return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Threads gain nothing on PETSc's short vector operations, compete with other ranks, and change the rounding."""
    return _controller().limit(limits=1, user_api="blas")
