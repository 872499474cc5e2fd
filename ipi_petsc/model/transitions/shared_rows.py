"""Rows that pairs share: each is stored, and read in a greedy step, only once."""

import numpy as np

from ipi_petsc.kernels import advantages, differences
from ipi_petsc.model.linalg.kronecker import Lookup
from ipi_petsc.model.transitions.csr_rows import CsrRows
from ipi_petsc.model.transitions.post_decision import PostDecisionRows
from ipi_petsc.model.transitions.rows import Size


class SharedRows(CsrRows, PostDecisionRows):
    """``row_of`` is int32."""

    def size(self, counts_shared_matrix: bool) -> Size:
        pairs = len(self.row_of)
        entries = self.matrix.n_entries
        nbytes = self.matrix.nbytes + self.row_of.nbytes
        return Size(pairs, entries, footprint=entries + pairs, work=entries, nbytes=nbytes)

    def _continuations_of_rows(self, discount: float, value: np.ndarray) -> Lookup:
        return _lookup_in(self.matrix.continuations(discount, value))

    def _exact_continuations_of_rows(self, discount: float, value: np.ndarray) -> Lookup:
        return _lookup_in(advantages.exact_continuations(*self.matrix, discount, value))

    def _drifts_of_rows(self, parts: np.ndarray) -> Lookup:
        return _lookup_in(differences.drifts_from_origins(*self.matrix, parts))

    def row_numbers(self, pairs: np.ndarray) -> np.ndarray:
        return self.row_of.take(pairs).astype(np.int64)

    def expected(self, value: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        return self.matrix.continuations(1.0, value)[self.row_of[pairs]]

    def edges(self, pair_start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows are nodes too, after the states, so that a search follows each only once."""
        n_states = len(pair_start) - 1
        edge_start = np.append(pair_start, len(self.row_of) + self.matrix.row_start[1:])
        return edge_start, np.concatenate([n_states + self.row_of, self.matrix.columns.view(np.int32)])

    def work_of_states(self, pair_start: np.ndarray) -> np.ndarray:
        return np.diff(pair_start)


def _lookup_in(table: np.ndarray) -> Lookup:
    return lambda rows: (table, rows)
