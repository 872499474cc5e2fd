"""Ruling out an iterate by a few entries of its residual, which cost far less than a product."""

import numpy as np

from ipi_petsc.kernels.residuals import exceeds_at, find_largest
from ipi_petsc.solver.linear.system import PolicySystem

_MOST_ROWS = 64
_ROWS_FOR_EACH = 16  # so that on a small matrix they stay a small share of a product


class WatchedRows:
    """Where a residual was largest, the next is likely to be large too. One entry over the limit settles the test."""

    def __init__(self, system: PolicySystem) -> None:
        self._system = system
        self._room = np.empty(min(_MOST_ROWS, len(system.model.owned) // _ROWS_FOR_EACH + 1), np.int64)
        self._rows = self._room[:0]

    def choose(self, residual: np.ndarray) -> None:
        """Only rows that need nothing from another rank."""
        self._rows = self._room[: find_largest(residual, self._system.ghost_block[0], self._room)]

    def exceed(self, limit: float, x: np.ndarray, rhs: np.ndarray) -> bool:
        """Collective."""
        return self._system.model.comm.any(exceeds_at(*self._system.own_block, x, rhs, self._rows, limit))
