"""Richardson's iteration with all of a step in one pass over the policy's moves, as a Python-type KSP."""

import math
from typing import Any

from ipi_petsc.runtime.layout import GhostedVector
from ipi_petsc.runtime.ledger import own_matvec
from ipi_petsc.solver.linear.system import PolicySystem

_DIVERGED_ITS = -3


class FusedRichardson:
    """The iterates are those of PETSc's, with the preconditioner ``shift`` or none.

    On short rows PETSc's five vector operations take as long as the product, and threads cannot share them.
    The residual follows a recurrence here, so only the convergence test sees the true one.
    """

    def __init__(self, system: PolicySystem, shifts: bool) -> None:
        model = system.model
        self._system = system
        self._vectors = [GhostedVector(model.layout) for _ in range(2)]
        self._weight = model.discount / (1 - model.discount) / model.n_states if shifts else 0.0

    def close(self) -> None:
        for vector in self._vectors:
            vector.close()

    def solve(self, ksp: Any, rhs: Any, x: Any) -> None:
        moves = self._system.moves()
        comm = self._system.model.comm
        residual, following = self._vectors
        x.zeroEntries()
        residual.own[:] = rhs.array_r
        total = rhs.sum()
        norm = rhs.norm()
        for iteration in range(ksp.max_it + 1):
            ksp.setIterationNumber(iteration)
            reason = ksp.callConvergenceTest(iteration, norm)
            if reason or iteration == ksp.max_it:
                break
            with own_matvec():
                residual.update()
                sums = moves.advance(residual.local, self._weight * total, x.array, following.own)
            total, squares = comm.sum(*sums)
            residual, following = following, residual
            norm = math.sqrt(squares)
        ksp.setConvergedReason(reason or _DIVERGED_ITS)
