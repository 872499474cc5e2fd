"""Rows that pairs share: each pair names a post-decision state, whose row is stored and read only once."""

import numpy as np

from ipi_petsc.kernels import advantages, bellman, differences
from ipi_petsc.model.csr import starts_of
from ipi_petsc.model.transitions.explicit import ExplicitRows
from ipi_petsc.model.transitions.interface import GreedyStep, PairFunction, PairList
from ipi_petsc.model.transitions.stored import StoredRows


class SharedRows(ExplicitRows):
    """Pair i has row ``row_of[i]``.

    Its sweeps are Jacobi's, since a state's new value would change the expectations of many rows.
    """

    @property
    def footprint(self) -> int:
        return self.n_entries + self.n_pairs

    def describe_pairs(self) -> str:
        return f"{self.n_pairs:,}, sharing {self.csr.n_rows:,} rows"

    def row_numbers(self, pairs: np.ndarray) -> np.ndarray:
        return self.row_of.take(pairs).astype(np.int64)

    def _of_rows(self, discount: float, value: np.ndarray) -> np.ndarray:
        continuations = np.empty(self.csr.n_rows)
        bellman.row_values(*self.csr, discount, value, None, continuations)
        return continuations

    def greedy_step(self, discount: float, n_columns: int, skipping: bool) -> GreedyStep:
        def step(value: np.ndarray, policy: np.ndarray, best_q: np.ndarray) -> int:
            of_rows = self._of_rows(discount, value)
            bellman.greedy_shared(self.pair_start, self.costs, self.row_of, of_rows, policy, best_q)
            return self.n_entries

        return step

    def continuations(self, discount: float, value: np.ndarray) -> PairFunction:
        return lambda block: self._of_rows(discount, value)[self.row_of]

    def advantages(self, discount: float, value: np.ndarray, with_errors: bool) -> PairFunction:
        def of_block(block: PairList) -> np.ndarray:
            of_rows = advantages.exact_continuations(*self.csr, discount, value)
            found, own = np.empty((1 + with_errors, block.n_pairs)), block.own_part(value)
            pairs = block.pair_start, block.costs, self.row_of
            advantages.advantages_shared(*pairs, of_rows, own, block.rounding.of_gap, found)
            return found

        return of_block

    def drifts(self, parts: np.ndarray) -> PairFunction:
        def of_block(block: PairList) -> np.ndarray:
            found, of_rows = np.empty((2, block.n_pairs)), differences.drifts_from_origins(*self.csr, parts)
            differences.drifts_shared(block.pair_start, self.row_of, of_rows, block.own_part(parts), found)
            return found

        return of_block

    def restricted_to(self, policy: np.ndarray) -> StoredRows:
        return StoredRows.of_policy(self, policy)

    def expected(self, value: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        return self._of_rows(1.0, value)[self.row_of[pairs]]

    def edges(self, chosen: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The rows are nodes too, after the states, so that a search follows each only once."""
        chosen = np.arange(self.n_pairs) if chosen is None else chosen
        pair_start = starts_of(np.bincount(self.states_of_pairs()[chosen], minlength=self.n_states))
        edge_start = np.append(pair_start, len(chosen) + self.csr.row_start[1:])
        return edge_start, np.concatenate([self.n_states + self.row_of[chosen], self.csr.columns.view(np.int32)])

    def work_of_states(self) -> np.ndarray:
        return self.pair_counts()
