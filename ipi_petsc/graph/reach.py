"""What can be reached, and what can be reached for sure. Sets of states and of pairs are boolean arrays."""

import functools

import numpy as np

from ipi_petsc.kernels import attraction
from ipi_petsc.kernels.attraction import UNREACHED
from ipi_petsc.model.rows import Rows

_NO_STARTS = np.zeros(0, np.int64)


class Graph:
    """Of a whole model."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.n_states = rows, len(rows.pair_start) - 1
        self.state_of = rows.states_of_pairs()

    def all_pairs(self) -> np.ndarray:
        return np.ones(len(self.state_of), bool)

    def pairs_of(self, states: np.ndarray) -> np.ndarray:
        return states.take(self.state_of)

    def states_with(self, pairs: np.ndarray) -> np.ndarray:
        found = np.zeros(self.n_states, bool)
        found[self.state_of[pairs]] = True
        return found

    def within(self, labels: np.ndarray) -> np.ndarray:
        """The pairs that stay among the states with their own state's label."""
        rows = self.rows
        return attraction.mark_within(
            rows.row_start, rows.columns, rows.row_of, self.state_of, labels.astype(np.int32, copy=False)
        )

    @functools.cached_property
    def loops(self) -> np.ndarray:
        """The pairs that stay where they are."""
        return self.within(np.arange(self.n_states, dtype=np.int32))

    @functools.cached_property
    def _inbound(self) -> tuple[np.ndarray, ...]:
        rows = self.rows
        users = attraction.invert(_NO_STARTS, rows.row_of.view(np.uint32), (len(rows.row_start) - 1) * rows.are_shared)
        return *attraction.invert(rows.row_start, rows.columns, self.n_states), *users

    def ranks(self, seeds: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """The fewest steps in which allowed pairs may lead to ``seeds``, or ``UNREACHED``."""
        ranks = np.empty(self.n_states, np.int32)
        attraction.attract(*self._inbound, self.state_of, seeds, allowed.copy(), False, ranks)
        return ranks

    def cannot_avoid(self, seeds: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states from which every policy of allowed pairs may get to ``seeds``, and the pairs that avoid those."""
        ranks, avoiding = np.empty(self.n_states, np.int32), allowed.copy()
        attraction.attract(*self._inbound, self.state_of, seeds, avoiding, True, ranks)
        return ranks < UNREACHED, avoiding

    def sure_to_reach(self, target: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``ranks`` of the states that some policy takes there with probability 1, and the pairs that keep that so."""
        allowed = allowed & ~self.pairs_of(target)
        ranks = self.ranks(target, allowed)
        if (ranks < UNREACHED).all():
            return ranks, allowed
        # Waiting helps nobody, and would let only one state a round be found lost.
        moving = allowed & ~self.loops
        while True:
            moving &= self.pairs_of(ranks < UNREACHED)
            avoiding = self.cannot_avoid(ranks == UNREACHED, moving)[1]
            if np.array_equal(avoiding, moving):
                return ranks, moving | (allowed & self.loops & self.pairs_of(ranks < UNREACHED))
            moving, ranks = avoiding, self.ranks(target, avoiding)

    def descend(self, ranks: np.ndarray, allowed: np.ndarray, policy: np.ndarray) -> None:
        """Set ``policy`` to go towards rank 0, in the states of any other rank."""
        rows = self.rows
        attraction.choose_descents(rows.pair_start, *rows.csr, rows.row_of, ranks, allowed, policy)

    def choose(self, pairs: np.ndarray, policy: np.ndarray) -> None:
        """Set ``policy`` to one of these pairs, in the states that have any."""
        chosen = np.flatnonzero(pairs)[::-1]
        policy[self.state_of[chosen]] = chosen
