"""A row of its own for each pair."""

from typing import Any

import numpy as np

from ipi_petsc.kernels import advantages, bellman, differences
from ipi_petsc.model.linalg.csr import Csr, starts_of
from ipi_petsc.model.transitions.explicit import ExplicitRows
from ipi_petsc.model.transitions.interface import GreedyStep, PairFunction
from ipi_petsc.model.transitions.skipping import SkippingStep
from ipi_petsc.runtime.thread_pool import in_parts


class StoredRows(ExplicitRows):
    """Pair i has row i."""

    sweeps_in_place = True

    @classmethod
    def of_chain(cls, costs: np.ndarray, matrix: Any) -> "StoredRows":
        """One action in each state, which moves by its row of a SciPy matrix."""
        n, csr = len(costs), Csr.of_matrix(matrix)
        return cls(np.arange(n + 1), np.zeros(n, np.int32), costs, int(csr.lengths().max(initial=0)), 0, csr)

    @classmethod
    def of_policy(cls, rows: ExplicitRows, policy: np.ndarray) -> "StoredRows":
        pair_start, csr = np.arange(len(policy) + 1), rows.csr.take(rows.row_numbers(policy))
        return cls(pair_start, rows.actions[policy], rows.costs[policy], rows.longest_row, rows.offset, csr)

    @property
    def footprint(self) -> int:
        return self.n_entries

    def row_numbers(self, pairs: np.ndarray) -> np.ndarray:
        return pairs

    def greedy_step(self, discount: float, n_columns: int, skipping: bool) -> GreedyStep:
        if skipping and self.n_states:
            return SkippingStep(self, discount, n_columns)

        def step(value: np.ndarray, policy: np.ndarray, best_q: np.ndarray) -> float:
            def of_states(first: int, stop: int) -> None:
                pairs = self.pair_start[first : stop + 1], self.costs
                bellman.greedy(*pairs, *self.csr, discount, value, policy[first:stop], best_q[first:stop])

            in_parts(of_states, self.n_states, self.n_entries)
            return self.n_entries

        return step

    def sweep(self, discount: float, value: np.ndarray, policy: np.ndarray, backward: bool, result: np.ndarray) -> None:
        bellman.gauss_seidel(self.pair_start, self.costs, *self.csr, discount, value, self.offset, backward, result)

    def continuations(self, discount: float, value: np.ndarray) -> PairFunction:
        def of_block(block: Any) -> np.ndarray:
            return block.csr.continuations(discount, value)

        return of_block

    def advantages(self, discount: float, value: np.ndarray, with_errors: bool) -> PairFunction:
        def of_block(block: Any) -> np.ndarray:
            found, own = np.empty((1 + with_errors, block.n_pairs)), block.own_part(value)
            rounding = block.rounding.of_gap
            advantages.advantages(block.pair_start, block.costs, *block.csr, discount, value, own, rounding, found)
            return found

        return of_block

    def drifts(self, parts: np.ndarray) -> PairFunction:
        def of_block(block: Any) -> np.ndarray:
            found = np.empty((2, block.n_pairs))
            differences.drifts(block.pair_start, *block.csr, parts, block.own_part(parts), found)
            return found

        return of_block

    def _rows_of_block(self, pairs: np.ndarray) -> dict[str, Any]:
        return {"csr": self.csr.take(pairs)}

    def restricted_to(self, policy: np.ndarray) -> "StoredRows":
        return self.of_policy(self, policy)

    def expected(self, value: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        return self.rows_of(pairs).continuation(1.0, value)

    def edges(self, chosen: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        if chosen is None:
            return self.csr.row_start[self.pair_start], self.csr.columns
        pair_start = starts_of(np.bincount(self.states_of_pairs()[chosen], minlength=self.n_states))
        taken = self.csr.take(chosen)
        return taken.row_start[pair_start], taken.columns

    def work_of_states(self) -> np.ndarray:
        return np.diff(self.csr.row_start[self.pair_start])
