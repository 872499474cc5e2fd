"""Rows that pairs share: each pair names a post-decision state, whose row is stored and read only once."""

import numpy as np

from ipi_petsc.kernels import advantages, differences
from ipi_petsc.model.linalg.csr import starts_of
from ipi_petsc.model.linalg.kronecker import Lookup
from ipi_petsc.model.transitions.explicit import ExplicitRows
from ipi_petsc.model.transitions.post_decision import PostDecisionPairs
from ipi_petsc.model.transitions.stored import StoredRows


class SharedRows(ExplicitRows, PostDecisionPairs):
    """Pair i has row ``row_of[i]``."""

    def describe_pairs(self) -> str:
        return f"{self.n_pairs:,}, sharing {self.csr.n_rows:,} rows"

    def row_numbers(self, pairs: np.ndarray) -> np.ndarray:
        return self.row_of.take(pairs).astype(np.int64)

    def _continuations_of_rows(self, discount: float, value: np.ndarray) -> Lookup:
        return _lookup_in(self.csr.continuations(discount, value))

    def _exact_continuations_of_rows(self, discount: float, value: np.ndarray) -> Lookup:
        return _lookup_in(advantages.exact_continuations(*self.csr, discount, value))

    def _drifts_of_rows(self, parts: np.ndarray) -> Lookup:
        return _lookup_in(differences.drifts_from_origins(*self.csr, parts))

    def restricted_to(self, policy: np.ndarray) -> StoredRows:
        return StoredRows.of_policy(self, policy)

    def expected(self, value: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        table, lines = self._continuations_of_rows(1.0, value)(self.row_of[pairs])
        return table[lines]

    def edges(self, chosen: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The rows are nodes too, after the states, so that a search follows each only once."""
        chosen = np.arange(self.n_pairs) if chosen is None else chosen
        pair_start = starts_of(np.bincount(self.states_of_pairs()[chosen], minlength=self.n_states))
        edge_start = np.append(pair_start, len(chosen) + self.csr.row_start[1:])
        return edge_start, np.concatenate([self.n_states + self.row_of[chosen], self.csr.columns.view(np.int32)])

    def work_of_states(self) -> np.ndarray:
        return self.pair_counts()


def _lookup_in(table: np.ndarray) -> Lookup:
    return lambda rows: (table, rows)
