"""Pπ: the row that a policy chooses in each of a rank's states."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ipi_petsc.kernels import elimination, gather, graph, scales
from ipi_petsc.kernels.components import DONE
from ipi_petsc.kernels.kronecker import contract_transposed
from ipi_petsc.model.linalg.csr import Csr


class PolicyRows(ABC):
    """Own state s moves by row ``rows[s]`` of ``matrix``, and is itself column ``offset + s``.

    The vectors that the methods read are local: they have an entry for each column.
    """

    matrix: object
    rows: np.ndarray
    offset: int

    @abstractmethod
    def continuation(self, discount: float, value: np.ndarray) -> np.ndarray:
        """γPπV."""

    def columns_read(self, n_columns: int) -> range:
        """Those of V that ``continuation`` needs."""
        return range(n_columns)

    @abstractmethod
    def transposed_product(self, weights: np.ndarray, n_columns: int) -> np.ndarray:
        """Pπᵀw, for a weight w on each own state: where a distribution is after one step.

        The result is a local vector. Its ghosts' entries are this rank's contributions to the other ranks' states.
        """

    @abstractmethod
    def work(self) -> float:
        """Of one product, counted in entries of a sparse one."""

    @abstractmethod
    def term_sizes(
        self, costs: np.ndarray, discount: float, value: np.ndarray, best_q: np.ndarray | None, worth_reading: float
    ) -> tuple[np.ndarray, float, float]:
        """|gπ| + γPπ|V| + |V|, with the least of them that is positive and the greatest.

        Given TV as ``best_q``, a lower bound will do for the states whose gap is 0 or at least ``worth_reading``.
        """

    @abstractmethod
    def pass_on_scales(self, discount: float, local_scales: np.ndarray) -> int:
        """Give each state of scale 0 that can reach a positive one a discounted share of it. Return their number."""

    @abstractmethod
    def count_entries(self) -> int:
        """That the rows have when they are written out."""

    @abstractmethod
    def written_out(self) -> "CsrPolicyRows":
        """It raises ``TooLargeToExpand`` if they do not fit."""


@dataclass(eq=False)
class CsrPolicyRows(PolicyRows):
    matrix: Csr
    rows: np.ndarray
    offset: int

    def count_entries(self) -> int:
        return gather.count_entries(self.matrix.row_start, self.rows)

    def written_out(self) -> "CsrPolicyRows":
        return self

    def continuation(self, discount: float, value: np.ndarray) -> np.ndarray:
        return self.matrix.continuations(discount, value, self.rows)

    def transposed_product(self, weights: np.ndarray, n_columns: int) -> np.ndarray:
        result = np.zeros(n_columns)
        contract_transposed(*self.matrix, n_columns, 1, self.rows, weights, result)
        return result

    def work(self) -> float:
        return self.count_entries()

    def term_sizes(
        self, costs: np.ndarray, discount: float, value: np.ndarray, best_q: np.ndarray | None, worth_reading: float
    ) -> tuple[np.ndarray, float, float]:
        sizes = np.empty(len(self.rows))
        least, greatest = scales.term_sizes(
            *self.matrix, self.rows, costs, discount, value, self.offset, best_q, worth_reading, sizes
        )
        return sizes, least, greatest

    def pass_on_scales(self, discount: float, local_scales: np.ndarray) -> int:
        return scales.inherit_scales(*self.matrix, discount, local_scales, self.offset, self.rows)

    def as_sparse(self, n_columns: int) -> Any:
        """A copy, as a SciPy array."""
        return self.matrix.take(self.rows).matrix(n_columns)

    def likeliest_successors(self) -> tuple[np.ndarray, float, int]:
        """For each state, the other own state that it most likely moves to, or else itself.

        Also return the sum of those moves' shares of the chance of moving, and the number of states that move.
        """
        successors = np.empty(len(self.rows), np.int32)
        shares, n_moving = graph.likeliest_successors(*self.matrix, self.offset, self.rows, successors)
        return successors, shares, n_moving

    def eliminate(
        self,
        discount: float,
        b: np.ndarray,
        x: np.ndarray,
        space: elimination.SearchSpace,
        limits: elimination.Limits,
        order: np.ndarray | None = None,
    ) -> tuple[int, int]:
        """Solve x = b + γPπx on one rank. Return one of the outcomes of ``kernels.elimination``, and the work."""
        states = np.arange(len(x), dtype=np.int32) if order is None else order
        limits = limits._replace(keeps_order=order is not None)
        return elimination.solve_exactly(*self.matrix, discount, self.rows, states, b, x, space, limits)

    def within_moves(self, states: np.ndarray, radius: int) -> np.ndarray:
        """From a mask of some own states to one of all that so many moves may lead to from them."""
        found, n = states.copy(), len(states)
        graph.widen(self.matrix.row_start, self.matrix.columns, self.offset, self.rows, found, radius, n, n)
        return found

    def spread(self, start: int, most: int, widest: int) -> tuple[int, int]:
        """The states and the levels of a breadth-first search, which ends at so many states or at a wider level."""
        found = np.zeros(len(self.rows), bool)
        found[start] = True
        moves = self.matrix.row_start, self.matrix.columns, self.offset, self.rows
        return graph.widen(*moves, found, most, most, widest)

    def phases(self) -> tuple[int, np.ndarray]:
        """The period of the moves among the own states, and each state's phase in it. It is 1 where it is below 3."""
        phases = np.zeros(len(self.rows), np.int64)
        period = graph.find_phases(self.matrix.row_start, self.matrix.columns, self.offset, self.rows, phases)
        return period, phases

    def is_own_block_cheap(self, discount: float, n_columns: int) -> bool:
        """Whether it would be cheap to ``eliminate`` this rank's states, if the ghosts' values were known."""
        own = np.arange(self.offset, self.offset + len(self.rows), dtype=np.int32)
        rows = np.zeros(n_columns, self.rows.dtype)
        space = elimination.search_space(n_columns)
        rows[own] = self.rows
        space.marks[:] = DONE
        b = np.zeros(n_columns)
        x = np.zeros(n_columns)
        outcome, _ = elimination.solve_exactly(*self.matrix, discount, rows, own, b, x, space, elimination.Limits())
        return outcome in (elimination.SOLVED, elimination.SINGULAR)
