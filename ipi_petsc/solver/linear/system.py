"""The policy system I - γPπ as a PETSc AIJ matrix."""

from typing import Any

import numpy as np

from ipi_petsc.kernels.gather import count_entries, gather_system, make_room
from ipi_petsc.model.mdp import MDP
from ipi_petsc.runtime.layout import GhostedVector, Layout
from ipi_petsc.runtime.petsc import log_event, petsc

_MOST_CHANGED = 0.3  # a share of the rows, above which it is faster to gather all
Block = tuple[np.ndarray, np.ndarray, np.ndarray]


class PolicySystem:
    """PETSc uses the gathered arrays in place, and unless frozen they serve again for the next policy.

    With an ``order``, the matrix is permuted within each rank: its row i belongs to own state ``order[i]``.
    With ``units``, it is D⁻¹(I - γPπ)D for that diagonal D, so that a KSP's norm counts each state in its own unit.
    Methods are collective.
    """

    def __init__(self, mdp: MDP) -> None:
        self.units: np.ndarray | None = None  # to be set before the first ``assemble``
        self.mdp = mdp
        self.matrix: Any = None
        self.order: np.ndarray | None = None
        self.n_entries = 0  # on all ranks
        self._n_own = len(mdp.owned_states)
        self._product: _GhostedProduct | None = None
        self._is_frozen = False
        self._policy = np.empty(self._n_own, np.int64)  # the rows in ``matrix``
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
        if self.mdp.comm.size > 1 and wanted != (self._product is not None):
            self._drop_matrix()
            if self._product:
                self._product.close()
            self._product = _GhostedProduct(self.mdp.layout) if wanted else None

    def freeze(self) -> None:
        """Never write to the present matrix's arrays again. The Mat owns them, and lives while a KSP refers to it."""
        self._is_frozen = True

    def new_vector(self) -> Any:
        vector = petsc().Vec().create(self.mdp.comm.petsc)
        vector.setSizes((self._n_own, self.mdp.n_states))
        vector.setType("standard")
        return vector

    def set_order(self, order: np.ndarray | None) -> None:
        """Takes effect at the next ``assemble``. Either all ranks give an order, or none does."""
        if order is not None or self.order is not None:
            self.order = order
            self._columns = self._matrix_columns()
            self._drop_matrix()

    def assemble(self, policy: np.ndarray) -> None:
        comm, rows, layout, policy = self.mdp.comm, self.mdp.rows, self.mdp.layout, self.mdp.rows.of(policy)
        if self.matrix is not None and not comm.max(not np.array_equal(policy, self._policy))[0]:
            return
        # PETSc renumbers the ghost block's columns in place, so with ghosts no row can stay.
        is_intact = self.matrix is not None and (self._product is not None or not len(layout.ghosts))
        is_intact &= self.units is None
        self._drop_matrix()
        with log_event("MDPGather"):
            needed = count_entries(rows.row_start, policy) + self._n_own
            if self._is_frozen or needed > len(self._own[1]):
                # Pages that are never written cost nothing.
                capacity = 2 * needed if rows.are_shared else min(2 * needed, len(rows.columns) + self._n_own)
                self._own, self._ghost = (
                    self._new_block(capacity),
                    self._new_block(capacity if len(layout.ghosts) else 0),
                )
                is_intact = self._is_frozen = False
            if is_intact and np.count_nonzero(policy != self._policy) < _MOST_CHANGED * self._n_own:
                make_room(rows.row_start, rows.columns, layout.offset, policy, self._policy, self.order, self._own)
            else:
                self._policy[:] = -1
            span = range(layout.n_columns)[slice(None) if self._product else layout.own_columns]
            placement = (span.start, span.stop, self._columns, self.order, self._own, self._ghost)
            gather_system(*rows.csr, self.mdp.discount, layout.offset, policy, self._policy, *placement)
        self._policy[:] = policy
        size = (self._n_own, self.mdp.n_states)
        if self._product:
            self._product.use(self.own_block)
            self.matrix = petsc().Mat().createPython((size, size), self._product, comm=comm.petsc)
            self.matrix.setUp()
        else:
            blocks = (self.own_block, _trimmed(self._ghost)) if comm.size > 1 else self.own_block
            self.matrix = petsc().Mat().createAIJWithArrays((size, size), blocks, comm=comm.petsc)
        if self.units is not None:
            self._rescale(self.units if self.order is None else self.units[self.order])
        self.n_entries = int(comm.sum(int(self._own[0][-1]) + (0 if self._product else int(self._ghost[0][-1])))[0])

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
        vector = vector if self.order is None else vector[self._columns[self.mdp.layout.own_columns]]
        return vector if self.units is None else vector * self.units

    def _new_block(self, capacity: int) -> Block:
        return np.zeros(self._n_own + 1, self._index), np.empty(capacity, self._index), np.empty(capacity)

    def _matrix_columns(self) -> np.ndarray:
        layout = self.mdp.layout
        places = np.arange(self._n_own, dtype=np.int32)
        columns = layout.states_of_columns()
        if self.order is not None:
            places[self.order] = places.copy()
            moved = GhostedVector(layout)
            moved.own[:] = layout.owned.start + places
            moved.update()
            moved.close()
            columns = moved.columns.astype(np.int32)
        columns[layout.own_columns] = places
        return columns


class _GhostedProduct:
    """A rank's whole rows as a sequential AIJ matrix, which multiplies a vector with the model's ghosts."""

    def __init__(self, layout: Layout) -> None:
        self._ghosted, self._n_own, self._rows = GhostedVector(layout), len(layout.owned), petsc().Mat()
        self._x = petsc().Vec().createWithArray(self._ghosted.columns, comm=petsc().COMM_SELF)
        self._y = petsc().Vec().createSeq(self._n_own, comm=petsc().COMM_SELF)

    def use(self, block: Block) -> None:
        self._rows.destroy()
        self._rows.createAIJWithArrays((self._n_own, len(self._ghosted.columns)), block, comm=petsc().COMM_SELF)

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
