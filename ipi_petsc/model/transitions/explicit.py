"""The kinds whose rows are all written out, and which therefore have a graph."""

import dataclasses
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from ipi_petsc.kernels.rows import hash_rows
from ipi_petsc.model.linalg.csr import IN_TURN, Csr, starts_of
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.transitions.interface import PairList
from ipi_petsc.model.transitions.policy_rows import CsrPolicyRows

SomeRows = TypeVar("SomeRows", bound="ExplicitRows")


@dataclass(frozen=True, eq=False)
class ExplicitRows(PairList):
    """Each row is sorted and positive, and sums to 1 unless it is empty."""

    csr: Csr
    row_of: np.ndarray = field(default_factory=lambda: IN_TURN)  # int32, for each pair

    @abstractmethod
    def row_numbers(self, pairs: np.ndarray) -> np.ndarray:
        """The rows of ``csr`` that these pairs move by."""

    @abstractmethod
    def expected(self, value: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """PV for these pairs."""

    @abstractmethod
    def edges(self, chosen: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """A CSR graph of the moves of these sorted pairs, or of all. Its first nodes are the states."""

    @abstractmethod
    def work_of_states(self) -> np.ndarray:
        """Weights by which to share the states among ranks."""

    @property
    def n_entries(self) -> int:
        return self.csr.n_entries

    @property
    def n_rows(self) -> int:
        return self.csr.n_rows

    @property
    def nbytes(self) -> int:
        return self.csr.nbytes + sum(part.nbytes for part in (self.pair_start, self.actions, self.costs, self.row_of))

    @property
    def has_empty_row(self) -> bool:
        return bool((self.csr.row_start[1:] == self.csr.row_start[:-1]).any())

    def written_out(self: SomeRows) -> SomeRows:
        return self

    def count_moves(self) -> int:
        """The entries that there would be if each pair had a row of its own."""
        return int(self.csr.lengths()[self.row_numbers(np.arange(self.n_pairs))].sum())

    def rows_of(self, pairs: np.ndarray) -> CsrPolicyRows:
        return CsrPolicyRows(self.csr, self.row_numbers(pairs), self.offset)

    def to_pairs(self, chosen: np.ndarray | None = None) -> Pairs:
        row_start, columns, probabilities = self.csr
        rows = row_start, columns.view(np.int32), probabilities
        pairs = Pairs(self.states_of_pairs(), self.actions, self.costs, *rows, self.row_of)
        return pairs if chosen is None else pairs.take(chosen)

    def holding(self: SomeRows, pairs: Pairs, n_states: int, offset: int = 0) -> SomeRows:
        """Transitions of the same kind as these, from valid pairs with costs."""
        return dataclasses.replace(
            self,
            pair_start=starts_of(np.bincount(pairs.states, minlength=n_states)),
            actions=pairs.actions,
            costs=pairs.payoffs,
            offset=offset,
            csr=pairs.csr._replace(columns=pairs.columns.view(np.uint32)),
            row_of=pairs.row_of,
        )

    def only(self: SomeRows, kept: np.ndarray) -> SomeRows:
        return self.holding(self.to_pairs(kept), self.n_states, self.offset)

    def digest(self, first_state: int, states_of_columns: np.ndarray) -> int:
        row_start, columns, probabilities = self.csr
        pairs = self.pair_start, self.actions, self.costs.view(np.uint64)
        rows = row_start, columns, probabilities.view(np.uint64)
        return int(hash_rows(first_state + self.own_states(), *pairs, *rows, states_of_columns, self.row_of))
