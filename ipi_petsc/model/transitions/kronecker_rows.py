"""Listed pairs that each name a row of a Kronecker product."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ipi_petsc.kernels.rows import SMALLEST_NORMAL, hash_row_numbers
from ipi_petsc.model.linalg.csr import starts_of
from ipi_petsc.model.linalg.kronecker import Kronecker, Lookup
from ipi_petsc.model.linalg.rounding import Rounding
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.transitions.interface import PairFunction
from ipi_petsc.model.transitions.policy_rows import CsrPolicyRows, PolicyRows
from ipi_petsc.model.transitions.post_decision import PostDecisionPairs
from ipi_petsc.model.transitions.shared import SharedRows


@dataclass(frozen=True, eq=False)
class KroneckerRows(PostDecisionPairs):
    """Pair i has row ``row_of[i]`` of ``matrix``. Every rank has the whole of that, and all states as its columns."""

    matrix: Kronecker
    row_of: np.ndarray

    @property
    def product(self) -> Kronecker:
        return self.matrix

    @property
    def n_entries(self) -> int:
        """The factors are counted on the rank that has the first state."""
        return self.matrix.n_entries if self.offset == 0 < self.n_states else 0

    @property
    def work(self) -> float:
        return self.matrix.work(self.n_pairs) - self.n_pairs

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self.pair_start, self.actions, self.costs, self.row_of, self.matrix))

    @property
    def rounding(self) -> Rounding:
        return self.matrix.rounding

    def describe_pairs(self) -> str:
        return f"{self.n_pairs:,}, with rows of {self.matrix}"

    def continuations(self, discount: float, value: np.ndarray) -> PairFunction:
        of_rows = self.matrix.continuations_by_row(discount, value)

        def of_block(block: Any) -> np.ndarray:
            return of_rows(block.row_of)

        return of_block

    def _continuations_of_rows(self, discount: float, value: np.ndarray) -> Lookup:
        return self.matrix.continuations(discount, value)

    def _exact_continuations_of_rows(self, discount: float, value: np.ndarray) -> Lookup:
        return self.matrix.exact_continuations(discount, value)

    def _drifts_of_rows(self, parts: np.ndarray) -> Lookup:
        return self.matrix.drifts_from_origins(parts)

    def rows_of(self, pairs: np.ndarray) -> PolicyRows:
        return KroneckerPolicyRows(self.matrix, self.row_of.take(pairs).astype(np.int64, copy=False), self.offset)

    def restricted_to(self, policy: np.ndarray) -> "KroneckerRows":
        return self._with_pairs(policy, np.arange(len(policy) + 1))

    def only(self, kept: np.ndarray) -> "KroneckerRows":
        return self._with_pairs(kept, starts_of(np.bincount(self.states_of_pairs()[kept], minlength=self.n_states)))

    def _with_pairs(self, pairs: np.ndarray, pair_start: np.ndarray) -> "KroneckerRows":
        return dataclasses.replace(
            self, pair_start=pair_start, actions=self.actions[pairs], costs=self.costs[pairs], row_of=self.row_of[pairs]
        )

    def to_pairs(self, chosen: np.ndarray | None = None) -> Pairs:
        pairs = Pairs.of_product(self.states_of_pairs(), self.actions, self.costs, self.row_of, self.matrix)
        return pairs if chosen is None else pairs.take(chosen)

    def written_out(self) -> SharedRows:
        """The same pairs, with each row that they name multiplied out once."""
        used, row_of = np.unique(self.row_of, return_inverse=True)
        listed = self.pair_start, self.actions, self.costs, self.longest_row, self.offset
        return SharedRows(*listed, self.matrix.take(used), row_of.astype(np.int32))

    def digest(self, first_state: int, states_of_columns: np.ndarray) -> int:
        pairs = self.pair_start, self.actions, self.costs.view(np.uint64), self.row_of.astype(np.int64, copy=False)
        return int(hash_row_numbers(first_state + self.own_states(), *pairs, self.matrix.digest()))


@dataclass(eq=False)
class KroneckerPolicyRows(PolicyRows):
    matrix: Kronecker
    rows: np.ndarray
    offset: int

    def continuation(self, discount: float, value: np.ndarray) -> np.ndarray:
        return self.matrix.continuations_by_row(discount, value)(self.rows)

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
        own, n_found = local_scales[self.offset : self.offset + len(self.rows)], 0
        while (is_new := (own == 0) & (self.continuation(1.0, 1.0 * (local_scales > 0)) > 0)).any():
            own[is_new] = np.maximum(self.continuation(discount, local_scales)[is_new], SMALLEST_NORMAL)
            n_found += int(is_new.sum())
        return n_found

    def count_entries(self) -> int:
        return self.matrix.count_entries(self.rows)

    def written_out(self) -> CsrPolicyRows:
        first, *others = self.matrix.factors
        if first.csr is not None and not others:
            return CsrPolicyRows(first.csr, self.rows, self.offset)
        return CsrPolicyRows(self.matrix.take(self.rows), np.arange(len(self.rows)), self.offset)
