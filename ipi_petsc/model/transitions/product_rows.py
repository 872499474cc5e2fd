"""Rows of a Kronecker product, which is applied a factor at a time."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ipi_petsc.kernels.rows import SMALLEST_NORMAL
from ipi_petsc.model.linalg.band import Applicable, band_for
from ipi_petsc.model.linalg.csr import rows_in_use
from ipi_petsc.model.linalg.kronecker import Kronecker, Lookup
from ipi_petsc.model.linalg.rounding import Rounding
from ipi_petsc.model.transitions.policy_rows import CsrPolicyRows, PolicyRows
from ipi_petsc.model.transitions.post_decision import PostDecisionRows
from ipi_petsc.model.transitions.rows import Block, BlockFunction, GreedyStep, Size, Traits
from ipi_petsc.model.transitions.shared_rows import SharedRows

_WORTH_MARKING = 16  # rows for each pair, up to which marking those in use is quicker than sorting


@dataclass(frozen=True, eq=False)
class ProductRows(PostDecisionRows):
    """Every rank has all the factors of ``matrix``, and all states as its columns."""

    matrix: Kronecker

    @classmethod
    def of(cls, matrix: Kronecker, row_of: np.ndarray) -> "ProductRows":
        return cls(matrix, row_of, matrix.longest_row)

    @property
    def rounding(self) -> Rounding:
        return self.matrix.rounding

    @property
    def traits(self) -> Traits:
        return Traits(self.matrix.is_cheap_to_write_out, self.matrix.is_best_applied, self.matrix.uses_blas)

    def size(self, counts_shared_matrix: bool) -> Size:
        pairs = len(self.row_of)
        entries = self.matrix.n_entries if counts_shared_matrix else 0
        work = self.matrix.work(pairs) - pairs
        return Size(pairs, entries, entries + pairs, work, self.matrix.nbytes + self.row_of.nbytes)

    def continuations(self, discount: float, value: np.ndarray) -> BlockFunction:
        of_rows = self.matrix.continuations_by_row(discount, value)
        return lambda block: of_rows(block.rows.row_of)

    def _continuations_of_rows(self, discount: float, value: np.ndarray) -> Lookup:
        return self.matrix.continuations(discount, value)

    def greedy_step(self, pairs: Block, discount: float, n_columns: int, eliminates_actions: bool) -> GreedyStep:
        has_all_states = len(pairs.pair_start) > n_columns
        matrix = self.matrix if has_all_states else band_for(self.matrix, self.row_of)
        return self._greedy_step_by(functools.partial(matrix.continuations, discount), pairs)

    def _exact_continuations_of_rows(self, discount: float, value: np.ndarray) -> Lookup:
        return self.matrix.exact_continuations(discount, value)

    def _drifts_of_rows(self, parts: np.ndarray) -> Lookup:
        return self.matrix.drifts_from_origins(parts)

    def of_policy(self, pairs: np.ndarray, offset: int) -> PolicyRows:
        return ProductPolicyRows(self.matrix, self.row_of.take(pairs).astype(np.int64, copy=False), offset)

    def written_out(self) -> SharedRows:
        """Each row that the pairs name is multiplied out once."""
        first = int(self.row_of.min()) if len(self.row_of) else 0
        span = int(self.row_of.max(initial=0)) - first + 1
        if span <= min(_WORTH_MARKING * len(self.row_of), 2**31 - 1):
            used, row_of = rows_in_use((self.row_of - first).astype(np.int32, copy=False), span)
            used = used + first
        else:
            used, row_of = np.unique(self.row_of, return_inverse=True)
        return SharedRows(self.matrix.take(used), row_of.astype(np.int32), self.longest)


@dataclass(frozen=True, eq=False)
class MixedRows(ProductRows):
    """Of a policy that chooses at random among a product's rows. Each rank's ``Mixture`` has only its own states'."""

    matrix: Any


@dataclass(eq=False)
class ProductPolicyRows(PolicyRows):
    matrix: Kronecker
    rows: np.ndarray
    offset: int

    @functools.cached_property
    def _band(self) -> Applicable:
        return band_for(self.matrix, self.rows)

    def columns_read(self, n_columns: int) -> range:
        return self._band.columns_read

    def continuation(self, discount: float, value: np.ndarray) -> np.ndarray:
        return self._band.continuations_by_row(discount, value)(self.rows)

    def transposed_product(self, weights: np.ndarray, n_columns: int) -> np.ndarray:
        return self.matrix.transposed_product(self.rows, weights)

    def work(self) -> float:
        return self._band.work(len(self.rows))

    def term_sizes(
        self, costs: np.ndarray, discount: float, value: np.ndarray, best_q: np.ndarray | None, worth_reading: float
    ) -> tuple[np.ndarray, float, float]:
        own = value[self.offset : self.offset + len(self.rows)]
        with np.errstate(invalid="ignore", over="ignore"):
            if best_q is None or (worth_reading and (np.abs(best_q - own) < worth_reading).any()):
                sizes = self.continuation(discount, np.abs(value))
            else:
                sizes = np.abs(best_q - costs)
            sizes += np.abs(costs)
            sizes += np.abs(own)
        return sizes, sizes.min(initial=np.inf, where=sizes > 0), sizes.max(initial=0.0)

    def pass_on_scales(self, discount: float, local_scales: np.ndarray) -> int:
        """Without a graph, each product carries the scales one move further."""
        if self.matrix.is_cheap_to_write_out:
            return self.written_out().pass_on_scales(discount, local_scales)
        own = local_scales[self.offset : self.offset + len(self.rows)]
        n_found = 0
        while (is_new := (own == 0) & (self.continuation(1.0, 1.0 * (local_scales > 0)) > 0)).any():
            own[is_new] = np.maximum(self.continuation(discount, local_scales)[is_new], SMALLEST_NORMAL)
            n_found += int(is_new.sum())
        return n_found

    def count_entries(self) -> int:
        return self.matrix.count_entries(self.rows)

    def written_out(self) -> CsrPolicyRows:
        if (csr := self.matrix.as_csr()) is not None:
            return CsrPolicyRows(csr, self.rows, self.offset)
        return CsrPolicyRows(self.matrix.take(self.rows), np.arange(len(self.rows)), self.offset)
