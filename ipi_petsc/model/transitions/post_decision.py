"""What the forms have in common in which each pair names a row of one matrix: that of its post-decision state.

W. B. Powell, Approximate Dynamic Programming, 2nd edition, Wiley, 2011, section 4.6.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ipi_petsc.kernels import advantages, bellman, differences
from ipi_petsc.model.linalg.kronecker import Lookup
from ipi_petsc.model.transitions.rows import Block, BlockFunction, GreedyStep, Rows
from ipi_petsc.runtime.thread_pool import in_parts

SomeRows = TypeVar("SomeRows", bound="PostDecisionRows")


class PostDecisionRows(Rows):
    """Whatever is wanted of V is worked out once for each row, and then looked up for each pair."""

    @abstractmethod
    def _continuations_of_rows(self, discount: float, value: np.ndarray) -> Lookup: ...

    @abstractmethod
    def _exact_continuations_of_rows(self, discount: float, value: np.ndarray) -> Lookup: ...

    @abstractmethod
    def _drifts_of_rows(self, parts: np.ndarray) -> Lookup: ...

    def naming(self: SomeRows, row_of: np.ndarray) -> SomeRows:
        """For other pairs, which move by these rows of the same matrix."""
        return type(self)(self.matrix, row_of, self.longest)

    def take(self: SomeRows, pairs: np.ndarray) -> SomeRows:
        return self.naming(self.row_of[pairs])

    def greedy_step(self, pairs: Block, discount: float, n_columns: int, eliminates_actions: bool) -> GreedyStep:
        return self._greedy_step_by(functools.partial(self._continuations_of_rows, discount), pairs)

    def _greedy_step_by(self, continuations: Callable[[np.ndarray], Lookup], pairs: Block) -> GreedyStep:
        work = self.size(counts_shared_matrix=True).work

        def step(value: np.ndarray, policy: np.ndarray, best_q: np.ndarray) -> float:
            table, lines = continuations(value)(self.row_of)

            def of_states(first: int, stop: int) -> None:
                starts = pairs.pair_start[first : stop + 1]
                bellman.greedy_shared(starts, pairs.costs, lines, table, policy[first:stop], best_q[first:stop])

            in_parts(of_states, len(policy), len(pairs.costs))
            return work

        return step

    def continuations(self, discount: float, value: np.ndarray) -> BlockFunction:
        look_up = self._continuations_of_rows(discount, value)

        def of_block(block: Block) -> np.ndarray:
            table, lines = look_up(block.rows.row_of)
            return table.take(lines)

        return of_block

    def advantages(self, discount: float, value: np.ndarray, with_errors: bool) -> BlockFunction:
        look_up = self._exact_continuations_of_rows(discount, value)

        def of_block(block: Block) -> np.ndarray:
            table, lines = look_up(block.rows.row_of)
            found = np.empty((1 + with_errors, len(block.costs)))
            pairs = block.pair_start, block.costs, lines
            advantages.advantages_shared(*pairs, table, block.own_part(value), block.rows.rounding.of_gap, found)
            return found

        return of_block

    def drifts(self, parts: np.ndarray) -> BlockFunction:
        look_up = self._drifts_of_rows(parts)

        def of_block(block: Block) -> np.ndarray:
            table, lines = look_up(block.rows.row_of)
            found = np.empty((2, len(block.costs)))
            differences.drifts_shared(block.pair_start, lines, table, block.own_part(parts), found)
            return found

        return of_block
