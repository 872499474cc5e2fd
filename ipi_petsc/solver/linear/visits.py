"""Expected visits to the states of a chain that is left for sure, with a bound on their error. For one process."""

from contextlib import ExitStack
from typing import Any

import numpy as np
import scipy.sparse as sp

from ipi_petsc.kernels.rows import EPS
from ipi_petsc.runtime.petsc import petsc, petsc_errors_explained

_SMALL, _LARGE = 2_000, 200_000  # states: up to which LU comes first, and from which ILU is tried before it
_ITERATIONS = {"jacobi": 150, "ilu": 400}
_ILU_LEVELS, _RTOL, _REFINEMENTS = 3, 1e-10, 2


def expected_visits(moves: Any, leaving: np.ndarray, entering: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve x (diag(leaving) - moves) = entering. ``moves`` has no diagonal, so nothing has cancelled in 1 - P(s, s).

    The inverse of that matrix is not negative, so it turns a bound on the residual into a bound on the error.
    """
    n = len(leaving)
    if not entering.any():
        return np.zeros(n), np.zeros(n)
    # In arrivals, x times leaving, no pivot is small just because a state is seldom left.
    system, PETSc = sp.csr_matrix((sp.identity(n) - sp.diags(1 / leaving) @ moves).T), petsc()
    system.sort_indices()
    sizes, digits = abs(system), (np.diff(system.indptr) + np.diff(moves.indptr).max() + 4) * EPS
    with ExitStack() as cleanup, petsc_errors_explained("the stationary distribution"), np.errstate(all="ignore"):
        arrays = system.indptr.astype(PETSc.IntType), system.indices.astype(PETSc.IntType), system.data
        matrix = PETSc.Mat().createAIJWithArrays((n, n), arrays, comm=PETSc.COMM_SELF)
        cleanup.callback(matrix.destroy)
        for kind in ["jacobi"] * (n > _SMALL) + ["ilu"] * (n > _LARGE) + ["lu"]:
            ksp = _solver(matrix, kind)
            cleanup.callback(ksp.destroy)
            visits = _solved(ksp, entering)
            if ksp.getConvergedReason() > 0:
                break
        for _ in range(_REFINEMENTS):
            visits += _solved(ksp, entering - system @ visits)
        doubt = np.abs(entering - system @ visits) + digits * (sizes @ np.abs(visits) + entering)
        errors = np.abs(_solved(ksp, doubt))
        # Had that solve failed, it would prove nothing.
        is_sound = np.abs(system @ errors - doubt).sum() <= doubt.sum() / 100
    return visits / leaving, 2 * errors / leaving if is_sound else np.full(n, np.inf)


def _solver(matrix: Any, kind: str) -> Any:
    ksp = petsc().KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType({"jacobi": "gmres", "ilu": "bcgs", "lu": "preonly"}[kind])
    ksp.getPC().setType(kind)
    if kind == "ilu":
        ksp.getPC().setFactorLevels(_ILU_LEVELS)
    if kind != "lu":
        ksp.setTolerances(rtol=_RTOL, atol=0, max_it=_ITERATIONS[kind])
    return ksp


def _solved(ksp: Any, rhs: np.ndarray) -> np.ndarray:
    solution = np.zeros(len(rhs))
    if rhs.any():
        vectors = [petsc().Vec().createWithArray(array, comm=ksp.comm) for array in (rhs, solution)]
        ksp.solve(*vectors)
        for vector in vectors:
            vector.destroy()
    return solution
