"""I - γPπ as a product only, in the place of an AIJ matrix. These are the contexts of PETSc's Python-type Mat."""

from typing import Any

import numpy as np

from ipi_petsc.model.transitions.policy_rows import PolicyRows
from ipi_petsc.runtime.layout import GhostedVector, Layout
from ipi_petsc.runtime.petsc import petsc

Block = tuple[np.ndarray, np.ndarray, np.ndarray]


class GhostedProduct:
    """A rank's whole rows as a sequential AIJ matrix, which multiplies a vector with the model's ghosts.

    PETSc finds a parallel AIJ matrix's ghosts anew for each policy, which on a random model takes as long as the solve.
    """

    def __init__(self, layout: Layout) -> None:
        self._ghosted, self._n_own, self._rows = GhostedVector(layout), len(layout.owned), petsc().Mat()
        self._x = petsc().Vec().createWithArray(self._ghosted.local, comm=petsc().COMM_SELF)
        self._y = petsc().Vec().createSeq(self._n_own, comm=petsc().COMM_SELF)

    def use(self, block: Block) -> None:
        self._rows.destroy()
        self._rows.createAIJWithArrays((self._n_own, len(self._ghosted.local)), block, comm=petsc().COMM_SELF)

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        self._ghosted.own[:] = x.array_r
        self._ghosted.update()
        self._rows.mult(self._x, self._y)
        y.setArray(self._y.array_r)

    def close(self) -> None:
        self._ghosted.close()
        for item in (self._rows, self._x, self._y):
            item.destroy()


class UnassembledProduct:
    """It asks the policy's rows for γPπx, and so never writes them out. ``units`` are as for ``PolicySystem``."""

    def __init__(self, layout: Layout, discount: float, units: np.ndarray | None) -> None:
        self._ghosted = GhostedVector(layout) if layout.comm.size > 1 or units is not None else None
        self._discount, self._units = discount, units

    def use(self, rows: PolicyRows) -> None:
        self._rows = rows

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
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
