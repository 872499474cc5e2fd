"""The policy system I - γPπ as a PETSc AIJ matrix."""

from typing import Any

import numpy as np

from ipi_petsc.kernels.gather import count_entries, gather_system
from ipi_petsc.model.mdp import MDP
from ipi_petsc.runtime.layout import GhostedVector
from ipi_petsc.runtime.petsc import log_event, petsc

Block = tuple[np.ndarray, np.ndarray, np.ndarray]


class PolicySystem:
    """PETSc uses the gathered arrays in place, and unless frozen they serve again for the next policy.

    With an ``order``, the matrix is permuted within each rank: its row i belongs to own state ``order[i]``.
    Methods are collective.
    """

    def __init__(self, mdp: MDP) -> None:
        self.mdp = mdp
        self.matrix: Any = None
        self.order: np.ndarray | None = None
        self.n_entries = 0  # on all ranks
        self._n_own = len(mdp.owned_states)
        self._is_frozen = False
        self._policy = np.empty(self._n_own, np.int64)  # the one in ``matrix``
        self._index = petsc().IntType
        self._own, self._ghost = self._new_block(0), self._new_block(0)
        self._columns = self._matrix_columns()

    def close(self) -> None:
        if self.matrix is not None:
            self.matrix.destroy()
            self.matrix = None

    def freeze(self) -> None:
        """Never write to the present matrix's arrays again. The Mat owns them, and lives while a KSP refers to it."""
        self._is_frozen = True

    def new_vector(self) -> Any:
        vector = petsc().Vec().create(self.mdp.team.petsc_comm)
        vector.setSizes((self._n_own, self.mdp.n_states))
        vector.setType("standard")
        return vector

    def set_order(self, order: np.ndarray | None) -> None:
        """Takes effect at the next ``assemble``. Either all ranks give an order, or none does."""
        if order is not None or self.order is not None:
            self.order = order
            self._columns = self._matrix_columns()
            self.close()

    def assemble(self, policy: np.ndarray) -> None:
        team, rows, layout = self.mdp.team, self.mdp.rows, self.mdp.layout
        if self.matrix is not None and not team.max(not np.array_equal(policy, self._policy))[0]:
            return
        # PETSc renumbers the ghost block's columns in place, so with ghosts no row can stay.
        is_intact = self.matrix is not None and not len(layout.ghosts)
        self.close()
        with log_event("MDPGather"):
            needed = count_entries(rows.row_start, policy) + self._n_own
            if self._is_frozen or needed > len(self._own[1]):
                # Pages that are never written cost nothing.
                capacity = min(2 * needed, len(rows.columns) + self._n_own)
                self._own, self._ghost = (
                    self._new_block(capacity),
                    self._new_block(capacity if len(layout.ghosts) else 0),
                )
                is_intact = self._is_frozen = False
            if not is_intact:
                self._policy[:] = -1
            placement = (self._columns, self.order, self._own, self._ghost)
            gather_system(*rows.csr, self.mdp.discount, layout.offset, policy, self._policy, *placement)
        self._policy[:] = policy
        blocks = (self.own_block, _trimmed(self._ghost)) if team.size > 1 else self.own_block
        size = (self._n_own, self.mdp.n_states)
        self.matrix = petsc().Mat().createAIJWithArrays((size, size), blocks, comm=team.petsc_comm)
        self.n_entries = int(team.sum(int(self._own[0][-1]) + int(self._ghost[0][-1]))[0])

    @property
    def own_block(self) -> Block:
        """The CSR arrays of this rank's diagonal block."""
        return _trimmed(self._own)

    def to_matrix_order(self, vector: np.ndarray) -> np.ndarray:
        return vector if self.order is None else vector[self.order]

    def to_state_order(self, vector: np.ndarray) -> np.ndarray:
        return vector if self.order is None else vector[self._columns[self.mdp.layout.own_columns]]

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


def _trimmed(block: Block) -> Block:
    starts, columns, entries = block
    return starts, columns[: starts[-1]], entries[: starts[-1]]
