"""The policy system I - γPπ as a PETSc AIJ matrix."""

from typing import Any

import numpy as np

from ipi_petsc.kernels.gather import count_entries, gather_system, make_room
from ipi_petsc.model.model import Model
from ipi_petsc.model.transitions.policy_rows import PolicyRows
from ipi_petsc.runtime.layout import GhostedVector, Layout, with_ghosts
from ipi_petsc.runtime.petsc import log_event, petsc

_MOST_CHANGED = 0.3  # a share of the rows, above which it is faster to gather all
Block = tuple[np.ndarray, np.ndarray, np.ndarray]


class PolicySystem:
    """PETSc uses the gathered arrays in place, and unless frozen they serve again for the next policy.

    With an ``order``, the matrix is permuted within each rank: its row i belongs to own state ``order[i]``.
    With ``units``, it is D⁻¹(I - γPπ)D for that diagonal D, so that a KSP's norm counts each state in its own unit.
    Methods are collective.
    """

    def __init__(self, model: Model) -> None:
        self.units: np.ndarray | None = None  # to be set before the first ``assemble``
        self.model = model
        self.matrix: Any = None
        self.order: np.ndarray | None = None
        self.n_entries = 0  # on all ranks
        self._n_own = len(model.owned)
        self._product: _GhostedProduct | None = None
        self._is_frozen = False
        self._rows = np.empty(self._n_own, np.int64)  # the numbers of the model's rows that the blocks hold
        self._index = petsc().IntType
        self._own, self._ghost = self._new_block(0), self._new_block(0)
        self._columns = self._matrix_columns()

    def close(self) -> None:
        self._drop_matrix()
        self.share_scatter(False)

    def _drop_matrix(self) -> None:
        if self.matrix is not None:
            self.matrix.destroy()
            self.matrix = None

    def share_scatter(self, wanted: bool) -> None:
        """On several ranks, let the matrix be a product only, with one scatter for all policies.

        PETSc finds an AIJ matrix's ghosts anew each time, which on a random model takes as long as the solve.
        """
        if self.model.comm.size > 1 and wanted != (self._product is not None):
            self._drop_matrix()
            if self._product:
                self._product.close()
            self._product = _GhostedProduct(self.model.layout) if wanted else None

    def freeze(self) -> None:
        """Never write to the present matrix's arrays again. The Mat owns them, and lives while a KSP refers to it."""
        self._is_frozen = True

    def new_vector(self) -> Any:
        vector = petsc().Vec().create(self.model.comm.petsc)
        vector.setSizes((self._n_own, self.model.n_states))
        vector.setType("standard")
        return vector

    def set_order(self, order: np.ndarray | None) -> None:
        """Takes effect at the next ``assemble``. Either all ranks give an order, or none does."""
        if order is not None or self.order is not None:
            self.order = order
            self._columns = self._matrix_columns()
            self._drop_matrix()

    def assemble(self, policy: np.ndarray) -> None:
        """Make ``matrix`` that of this policy."""
        comm, chosen = self.model.comm, self.model.transitions.rows_of(policy)
        if self.matrix is not None and not comm.any(not np.array_equal(chosen.rows, self._rows)):
            return
        # PETSc renumbers the ghost block's columns in place, and rescaling changes the entries, so then no row stays.
        has_ghost_block = self._product is None and len(self.model.layout.ghosts) > 0
        may_keep_rows = self.matrix is not None and not has_ghost_block and self.units is None
        self._drop_matrix()
        with log_event("MDPGather"):
            is_new_space = self._reserve(chosen)
            self._gather(chosen, may_keep_rows and not is_new_space)
        self.matrix = self._wrapped_in_mat()
        if self.units is not None:
            self._rescale(self.units if self.order is None else self.units[self.order])
        self.n_entries = int(comm.sum(int(self._own[0][-1]) + (0 if self._product else int(self._ghost[0][-1])))[0])

    def _reserve(self, chosen: PolicyRows) -> bool:
        """Make sure that the blocks can take these rows and a diagonal. Return whether they had to be replaced."""
        needed = count_entries(chosen.csr.row_start, chosen.rows) + self._n_own
        if not self._is_frozen and needed <= len(self._own[1]):
            return False
        # Later policies may have longer rows, and pages that are never written cost nothing.
        capacity = min(2 * needed, self._n_own * (self.model.transitions.longest_row + 1))
        self._own = self._new_block(capacity)
        self._ghost = self._new_block(capacity if len(self.model.layout.ghosts) else 0)
        self._is_frozen = False
        return True

    def _gather(self, chosen: PolicyRows, may_keep_rows: bool) -> None:
        """Write the rows of I - γPπ into the blocks. If few have changed, the others are only moved."""
        layout, csr = self.model.layout, chosen.csr
        if may_keep_rows and np.count_nonzero(chosen.rows != self._rows) < _MOST_CHANGED * self._n_own:
            make_room(csr.row_start, csr.columns, layout.offset, chosen.rows, self._rows, self.order, self._own)
        else:
            self._rows[:] = -1
        own_span = range(layout.n_columns)[slice(None) if self._product else layout.own_columns]
        placement = own_span.start, own_span.stop, self._columns, self.order, self._own, self._ghost
        gather_system(*csr, self.model.discount, layout.offset, chosen.rows, self._rows, *placement)
        self._rows[:] = chosen.rows

    def _wrapped_in_mat(self) -> Any:
        comm, size = self.model.comm, (self._n_own, self.model.n_states)
        if self._product is None:
            blocks = (self.own_block, _trimmed(self._ghost)) if comm.size > 1 else self.own_block
            return petsc().Mat().createAIJWithArrays((size, size), blocks, comm=comm.petsc)
        self._product.use(self.own_block)
        matrix = petsc().Mat().createPython((size, size), self._product, comm=comm.petsc)
        matrix.setUp()
        return matrix

    def _rescale(self, units: np.ndarray) -> None:
        left, right = self.new_vector(), self.new_vector()
        left.setArray(1 / units)
        right.setArray(units)
        self.matrix.diagonalScale(left, right)
        left.destroy()
        right.destroy()

    @property
    def own_block(self) -> Block:
        """The CSR arrays of this rank's diagonal block."""
        return _trimmed(self._own)

    def to_matrix_order(self, vector: np.ndarray) -> np.ndarray:
        vector = vector if self.units is None else vector / self.units
        return vector if self.order is None else vector[self.order]

    def to_state_order(self, vector: np.ndarray) -> np.ndarray:
        vector = vector if self.order is None else vector[self._columns[self.model.layout.own_columns]]
        return vector if self.units is None else vector * self.units

    def _new_block(self, capacity: int) -> Block:
        return np.zeros(self._n_own + 1, self._index), np.empty(capacity, self._index), np.empty(capacity)

    def _matrix_columns(self) -> np.ndarray:
        layout = self.model.layout
        places = np.arange(self._n_own, dtype=np.int32)
        columns = layout.states_of_columns()
        if self.order is not None:
            places[self.order] = places.copy()
            columns = with_ghosts(layout, layout.owned.start + places).astype(np.int32)
        columns[layout.own_columns] = places
        return columns


class _GhostedProduct:
    """A rank's whole rows as a sequential AIJ matrix, which multiplies a vector with the model's ghosts."""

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


def _trimmed(block: Block) -> Block:
    starts, columns, entries = block
    return starts, columns[: starts[-1]], entries[: starts[-1]]
