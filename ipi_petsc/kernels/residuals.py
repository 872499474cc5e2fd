"""A few entries of a residual b - Ax, for a matrix in CSR form whose rows may go on in a second block."""

import numpy as np

from ipi_petsc.kernels.compile import kernel, u
from ipi_petsc.kernels.rows import EPS


@kernel
def find_largest(residual: np.ndarray, ghost_starts: np.ndarray, rows: np.ndarray) -> int:
    """Put in ``rows`` that of the largest entry in each of so many runs, and return how many were found.

    Rows that have entries in the second block are passed over.
    """
    n, found = len(residual), 0
    for run in range(len(rows)):
        largest = 0.0
        for row in range(u(n * run // len(rows)), u(n * (run + 1) // len(rows))):
            if abs(residual[row]) > largest and ghost_starts[row] == ghost_starts[row + u(1)]:
                largest = abs(residual[row])
                rows[found] = row
        found += largest > 0.0
    return found


@kernel
def exceeds_at(
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    x: np.ndarray,
    rhs: np.ndarray,
    rows: np.ndarray,
    limit: float,
) -> bool:
    """Whether |b - Ax| is over the limit in one of these rows, in whatever order the row's terms are added up."""
    for row in rows:
        residual, size = rhs[row], abs(rhs[row])
        for k in range(starts[row], starts[row + 1]):
            term = entries[k] * x[columns[k]]
            residual -= term
            size += abs(term)
        if abs(residual) - 2 * EPS * (starts[row + 1] - starts[row] + 1) * size > limit:
            return True
    return False
