"""The paper's steepest descent, which PETSc lacks, as a Python-type KSP."""

from typing import Any

_DIVERGED_ITS, _DIVERGED_BREAKDOWN = -3, -5


class SteepestDescent:
    """Exact line search on ‖b - Ax‖₂² along Aᵀr. A preconditioner M acts from the right: along M⁻¹M⁻ᵀAᵀr."""

    def solve(self, ksp: Any, rhs: Any, x: Any) -> None:
        matrix = ksp.getOperators()[0]
        preconditioner = ksp.getPC()
        residual, direction, image = work = [rhs.duplicate() for _ in range(3)]
        try:
            x.zeroEntries()
            rhs.copy(residual)
            for iteration in range(ksp.max_it + 1):
                norm = residual.norm()
                ksp.setIterationNumber(iteration)
                ksp.setResidualNorm(norm)
                ksp.monitor(iteration, norm)
                reason = ksp.callConvergenceTest(iteration, norm)
                if reason or iteration == ksp.max_it:
                    break
                matrix.multTranspose(residual, direction)
                if preconditioner.getType() != "none":
                    preconditioner.applyTranspose(direction, image)
                    preconditioner.apply(image, direction)
                matrix.mult(direction, image)
                if not (curvature := image.dot(image)):
                    reason = _DIVERGED_BREAKDOWN
                    break
                length = image.dot(residual) / curvature
                x.axpy(length, direction)
                residual.axpy(-length, image)
            ksp.setConvergedReason(reason or _DIVERGED_ITS)
        finally:
            for vector in work:
                vector.destroy()
