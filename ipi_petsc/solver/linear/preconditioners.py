"""The preconditioners that PETSc lacks, as Python-type PCs."""

from typing import Any

import numpy as np

from ipi_petsc.kernels.moves import substitute_in_order
from ipi_petsc.runtime.petsc import petsc
from ipi_petsc.solver.linear.system import PolicySystem


class ConstantShift:
    """Add γ/(1 - γ) times the mean: exact on constant vectors, which every Pπ maps to themselves.

    That moves the eigenvalue 1 - γ of I - γPπ to 1 and leaves the others in place.
    """

    def __init__(self, system: PolicySystem) -> None:
        self._comm = system.model.comm
        self._weight = system.model.discount / (1 - system.model.discount) / system.model.n_states

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        np.add(x.array_r, self._weight * self._comm.sum(x.array_r.sum())[0], out=y.array_w)

    applyTranspose = apply


class MiniBatch:
    """Solve with the diagonal and the entries that point to earlier batches.

    So states are updated a batch at a time: batches of 1 are Gauss-Seidel, and one batch of all is Jacobi.
    """

    def __init__(self, system: PolicySystem, batch_size: int) -> None:
        self._system = system
        self._batch_size = batch_size
        self._lower: Any = None

    def setUp(self, pc: Any) -> None:
        self.destroy(pc)
        starts, columns, entries = self._system.own_block
        n = len(starts) - 1
        rows = np.repeat(np.arange(n), np.diff(starts))
        kept = (columns == rows) | (columns // self._batch_size < rows // self._batch_size)
        kept_starts = np.searchsorted(rows[kept], np.arange(n + 1)).astype(starts.dtype)
        arrays = kept_starts, columns[kept], entries[kept]
        self._lower = petsc().Mat().createAIJWithArrays((n, n), arrays, comm=petsc().COMM_SELF)
        self._vectors = self._lower.createVecs()

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        kinds = petsc().Mat.SORType
        rhs, result = self._vectors
        rhs.setArray(x.array_r)
        self._lower.SOR(rhs, result, sortype=kinds.FORWARD_SWEEP | kinds.ZERO_INITIAL_GUESS)
        y.setArray(result.array_r)

    def destroy(self, pc: Any) -> None:
        if self._lower is not None:
            for item in (self._lower, *self._vectors):
                item.destroy()
            self._lower = None


class Cycle:
    """For a periodic chain: a Gauss-Seidel sweep through the phases, from the last to the first.

    It solves the equations of all phases but one exactly. What the KSP has left is in effect a system on that phase,
    whose matrix is I less the product of a whole cycle. Without this, it would need a cycle's iterations for each.
    """

    def __init__(self, system: PolicySystem, order: np.ndarray) -> None:
        self._system = system
        self.order = order
        self._local = np.empty(system.model.layout.n_columns)

    def follow(self) -> None:
        """The system's present policy."""
        self._moves = self._system.moves().matrix

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        layout = self._system.model.layout
        substitute_in_order(*self._moves, layout.offset, self.order, x.array_r, self._local)
        y.array_w[:] = self._local[layout.own_columns]
