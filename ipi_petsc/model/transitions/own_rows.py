"""A row of its own for each pair."""

import numpy as np

from ipi_petsc.kernels import advantages, bellman, differences
from ipi_petsc.model.linalg.csr import IN_TURN, Csr
from ipi_petsc.model.transitions.action_elimination import ActionElimination
from ipi_petsc.model.transitions.csr_rows import CsrRows
from ipi_petsc.model.transitions.rows import Block, BlockFunction, GreedyStep, Size
from ipi_petsc.runtime.thread_pool import in_parts


class OwnRows(CsrRows):
    """Pair i has row i."""

    @classmethod
    def of(cls, matrix: Csr, longest: int = 0) -> "OwnRows":
        """``longest`` may be left out for rows that have yet to be checked."""
        return cls(matrix, IN_TURN, longest)

    def size(self, counts_shared_matrix: bool) -> Size:
        entries = self.matrix.n_entries
        return Size(self.matrix.n_rows, entries, footprint=entries, work=entries, nbytes=self.matrix.nbytes)

    def continuations(self, discount: float, value: np.ndarray) -> BlockFunction:
        return lambda block: block.rows.matrix.continuations(discount, value)

    def advantages(self, discount: float, value: np.ndarray, with_errors: bool) -> BlockFunction:
        def of_block(block: Block) -> np.ndarray:
            found = np.empty((1 + with_errors, len(block.costs)))
            pairs = block.pair_start, block.costs, *block.rows.matrix
            advantages.advantages(*pairs, discount, value, block.own_part(value), block.rows.rounding.of_gap, found)
            return found

        return of_block

    def drifts(self, parts: np.ndarray) -> BlockFunction:
        def of_block(block: Block) -> np.ndarray:
            found = np.empty((2, len(block.costs)))
            differences.drifts(block.pair_start, *block.rows.matrix, parts, block.own_part(parts), found)
            return found

        return of_block

    def greedy_step(self, pairs: Block, discount: float, n_columns: int, eliminates_actions: bool) -> GreedyStep:
        n_states = len(pairs.pair_start) - 1
        if eliminates_actions and n_states:
            return ActionElimination(pairs, discount, n_columns)

        def step(value: np.ndarray, policy: np.ndarray, best_q: np.ndarray) -> float:
            def of_states(first: int, stop: int) -> None:
                model = pairs.pair_start[first : stop + 1], pairs.costs, *self.matrix, discount
                bellman.greedy(*model, value, policy[first:stop], best_q[first:stop])

            in_parts(of_states, n_states, self.matrix.n_entries)
            return self.matrix.n_entries

        return step

    def take(self, pairs: np.ndarray) -> "OwnRows":
        return OwnRows.of(self.matrix.take(pairs), self.longest)

    def row_numbers(self, pairs: np.ndarray) -> np.ndarray:
        return pairs

    def expected(self, value: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        return self.matrix.continuations(1.0, value, pairs)

    def edges(self, pair_start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.matrix.row_start[pair_start], self.matrix.columns

    def work_of_states(self, pair_start: np.ndarray) -> np.ndarray:
        return np.diff(self.matrix.row_start[pair_start])
