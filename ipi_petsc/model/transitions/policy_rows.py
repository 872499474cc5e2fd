"""Pπ: the row that a policy chooses in each of a rank's states."""

from dataclasses import dataclass

import numpy as np

from ipi_petsc.kernels import bellman, elimination, graph, scales
from ipi_petsc.model.csr import Csr


@dataclass(eq=False)
class PolicyRows:
    """Own state s moves by row ``rows[s]`` of ``csr``, and is itself column ``offset + s``.

    The vectors that the methods read are local: they have an entry for each column.
    """

    csr: Csr
    rows: np.ndarray
    offset: int

    def continuation(self, discount: float, value: np.ndarray) -> np.ndarray:
        """γPπV."""
        continuation = np.empty(len(self.rows))
        bellman.row_values(*self.csr, discount, value, self.rows, continuation)
        return continuation

    def term_sizes(
        self, costs: np.ndarray, discount: float, value: np.ndarray, best_q: np.ndarray | None, worth_reading: float
    ) -> tuple[np.ndarray, float, float]:
        """|gπ| + γPπ|V| + |V|, with the least of them that is positive and the greatest.

        Given TV as ``best_q``, a lower bound is returned for the states whose gap is 0 or at least ``worth_reading``.
        """
        sizes = np.empty(len(self.rows))
        least, greatest = scales.term_sizes(
            *self.csr, self.rows, costs, discount, value, self.offset, best_q, worth_reading, sizes
        )
        return sizes, least, greatest

    def pass_on_scales(self, discount: float, local_scales: np.ndarray) -> int:
        """Give each state of scale 0 that can reach a positive one a discounted share of it. Return their number."""
        return scales.inherit_scales(*self.csr, discount, local_scales, self.offset, self.rows)

    def likeliest_successors(self) -> tuple[np.ndarray, float, int]:
        """For each state, the other own state that it most likely moves to, or else itself.

        Also return the sum of those moves' shares of the chance of moving, and the number of states that move.
        """
        successors = np.empty(len(self.rows), np.int32)
        shares, n_moving = graph.likeliest_successors(*self.csr, self.offset, self.rows, successors)
        return successors, shares, n_moving

    def eliminate(self, discount: float, b: np.ndarray, x: np.ndarray, space: elimination.SearchSpace) -> int:
        """Solve x = b + γPπx on one rank, if that is cheap. Return one of the outcomes of ``kernels.elimination``."""
        states = np.arange(len(x), dtype=np.int32)
        return elimination.solve_exactly(*self.csr, discount, self.rows, states, b, x, space)
