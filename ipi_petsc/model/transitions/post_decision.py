"""What the kinds have in common whose pairs each name a row of a matrix: that of their post-decision state."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ipi_petsc.kernels import advantages, bellman, differences
from ipi_petsc.model.linalg.kronecker import Lookup
from ipi_petsc.model.transitions.interface import GreedyStep, PairFunction, PairList
from ipi_petsc.runtime.thread_pool import in_parts


class PostDecisionPairs(PairList):
    """Whatever is wanted of V is worked out once for each row, and then looked up for each pair.

    Sweeps are Jacobi's, since a state's new value would change the expectations of many rows.
    """

    row_of: np.ndarray

    @abstractmethod
    def _continuations_of_rows(self, discount: float, value: np.ndarray) -> Lookup: ...

    @abstractmethod
    def _exact_continuations_of_rows(self, discount: float, value: np.ndarray) -> Lookup: ...

    @abstractmethod
    def _drifts_of_rows(self, parts: np.ndarray) -> Lookup: ...

    @property
    def footprint(self) -> int:
        return self.n_entries + self.n_pairs

    def _rows_of_block(self, pairs: np.ndarray) -> dict[str, Any]:
        return {"row_of": self.row_of[pairs]}

    def greedy_step(self, discount: float, n_columns: int, skipping: bool) -> GreedyStep:
        def step(value: np.ndarray, policy: np.ndarray, best_q: np.ndarray) -> float:
            table, lines = self._continuations_of_rows(discount, value)(self.row_of)

            def of_states(first: int, stop: int) -> None:
                pairs = self.pair_start[first : stop + 1], self.costs
                bellman.greedy_shared(*pairs, lines, table, policy[first:stop], best_q[first:stop])

            in_parts(of_states, self.n_states, self.n_pairs)
            return self.work

        return step

    def continuations(self, discount: float, value: np.ndarray) -> PairFunction:
        look_up = self._continuations_of_rows(discount, value)

        def of_block(block: Any) -> np.ndarray:
            table, lines = look_up(block.row_of)
            return table.take(lines)

        return of_block

    def advantages(self, discount: float, value: np.ndarray, with_errors: bool) -> PairFunction:
        look_up = self._exact_continuations_of_rows(discount, value)

        def of_block(block: Any) -> np.ndarray:
            (table, lines), found = look_up(block.row_of), np.empty((1 + with_errors, block.n_pairs))
            own, rounding = block.own_part(value), block.rounding.of_gap
            advantages.advantages_shared(block.pair_start, block.costs, lines, table, own, rounding, found)
            return found

        return of_block

    def drifts(self, parts: np.ndarray) -> PairFunction:
        look_up = self._drifts_of_rows(parts)

        def of_block(block: Any) -> np.ndarray:
            (table, lines), found = look_up(block.row_of), np.empty((2, block.n_pairs))
            differences.drifts_shared(block.pair_start, lines, table, block.own_part(parts), found)
            return found

        return of_block
