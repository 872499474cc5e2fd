"""I - γPπ as a product only, in the place of an AIJ matrix. These are the contexts of PETSc's Python-type Mat."""

from typing import Any

import numpy as np

from ipi_petsc.model.transitions.moves import Moves
from ipi_petsc.model.transitions.policy_rows import PolicyRows
from ipi_petsc.runtime.layout import GhostedVector, Layout
from ipi_petsc.runtime.ledger import count_matvec


class GatheredProduct:
    """It multiplies a vector that has the model's ghosts, in a kernel that threads can share.

    An AIJ matrix would take as long to make as several products. In parallel PETSc would also find its ghosts anew
    for each policy, which on a random model takes as long as the solve.
    """

    def __init__(self, layout: Layout, moves: Moves) -> None:
        self._ghosted = GhostedVector(layout) if layout.comm.size > 1 else None
        self._moves = moves

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        count_matvec()
        if self._ghosted:
            self._ghosted.own[:] = x.array_r
            self._ghosted.update()
        self._moves.subtract_from(self._ghosted.local if self._ghosted else x.array_r, y.array_w)

    def close(self) -> None:
        if self._ghosted:
            self._ghosted.close()


class UnassembledProduct:
    """It asks the policy's rows for γPπx, and so never writes them out. ``units`` are as for ``PolicySystem``."""

    def __init__(self, layout: Layout, discount: float, units: np.ndarray | None) -> None:
        self._ghosted = GhostedVector(layout) if layout.comm.size > 1 or units is not None else None
        self._discount = discount
        self._units = units

    def use(self, rows: PolicyRows) -> None:
        """Collective."""
        self._rows = rows
        if self._ghosted:
            self._ghosted.narrow(rows.columns_read(len(self._ghosted.local)))

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        count_matvec()
        own = local = x.array_r
        if self._ghosted:
            self._ghosted.own[:] = own if self._units is None else own * self._units
            self._ghosted.update()
            local = self._ghosted.local
        continuation = self._rows.continuation(self._discount, local)
        np.subtract(own, continuation if self._units is None else continuation / self._units, out=y.array_w)

    def close(self) -> None:
        if self._ghosted:
            self._ghosted.close()
