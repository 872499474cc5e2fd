"""What a search of the actions offers, and the search that tries them all."""

from abc import ABC, abstractmethod

import numpy as np

from ipi_petsc.kernels import bellman
from ipi_petsc.model.storage.store import PairFunction, PairList, PairStore, with_own_rows
from ipi_petsc.model.transitions.rows import GreedyStep


class Search(ABC):
    """It holds no pairs, and so serves all stores with the same states and actions. Its methods are collective."""

    monotone: str | None = None  # the axis along which the best action is promised to rise, if the search needs that
    action_axis: str | None = None  # the only one of the actions' axes that the promise is about

    @property
    def is_exhaustive(self) -> bool:
        """Whether it finds the best action for any V."""
        return self.monotone is None

    @property
    def promise(self) -> str | dict[str, str] | None:
        """As the keyword ``monotone`` states it."""
        return {self.monotone: self.action_axis} if self.monotone and self.action_axis else self.monotone

    def of_states(self, owned: range) -> "Search":
        """For a model that has these own states, of which any beyond this one's have ended."""
        return self

    @abstractmethod
    def least(self, pairs: PairStore, function: PairFunction) -> tuple[np.ndarray, np.ndarray]:
        """As ``PairStore.least``, for Q-values and for what differs from them by a constant in each state."""

    def checked_least(
        self, pairs: PairStore, q_values: PairFunction, slack: float, turn: int, turns: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """``least``, followed by ``check_on_sample``."""
        return self.least(pairs, q_values)

    @abstractmethod
    def work(self, pairs: PairStore) -> float:
        """Of a greedy step on this rank, as ``Size`` counts it. Not collective."""

    def cheapest_pairs(self, pairs: PairStore) -> np.ndarray:
        """The policy that is greedy for V = 0."""
        return self.least(pairs, lambda block: block.costs)[0]

    def greedy_step(self, pairs: PairStore, discount: float, n_columns: int, eliminates_actions: bool) -> GreedyStep:
        """With ``eliminates_actions`` it may keep bounds from one call to the next, so as to leave rows unread."""

        def step(value: np.ndarray, policy: np.ndarray, best_q: np.ndarray) -> float:
            q_values = pairs.rows.q_values(discount, value)
            best_pairs, least = self.least(pairs, q_values)
            kept = q_values(pairs.block_of_policy(policy))
            np.copyto(policy, best_pairs, where=least < kept)
            np.minimum(least, kept, out=best_q)
            return self.work(pairs)

        return step

    def sweeps_in_place(self, pairs: PairStore) -> bool:
        """Whether ``sweep`` is Gauss-Seidel's, and so worth more than a greedy step.

        That takes a row for each pair. Where pairs share rows, a state's new value would change those of many states.
        """
        return self.is_exhaustive and with_own_rows(pairs) is not None

    def sweep(
        self, pairs: PairStore, discount: float, value: np.ndarray, policy: np.ndarray, backward: bool, into: np.ndarray
    ) -> None:
        """Apply T to the local ``value``, and write the own part of the local ``into``, which may be ``value``."""
        if self.sweeps_in_place(pairs):
            listed = pairs.listed()
            model = listed.pair_start, listed.costs, *listed.rows.matrix, discount
            bellman.gauss_seidel(*model, value, pairs.offset, backward, into)
            return
        best_q = np.empty(len(policy))
        self.greedy_step(pairs, discount, len(value), False)(value, policy.copy(), best_q)
        into[pairs.offset : pairs.offset + len(policy)] = best_q

    @abstractmethod
    def check_on_sample(
        self, pairs: PairStore, q_values: PairFunction, policy: np.ndarray, slack: float, turn: int, turns: int
    ) -> None:
        """Raise if an action is found that the greedy step left out, and that is better by over ``slack``.

        A solve that checks several values shares the effort among so many ``turns``.
        """

    @abstractmethod
    def refuse_if_broken(self, pairs: PairStore, q_values: PairFunction, policy: np.ndarray, slack: float) -> None:
        """Raise if no policy that keeps the user's promise is within ``slack`` of this one, from a full search."""


class FullSearch(Search):
    """It leaves no action out, and so has nothing to check."""

    def least(self, pairs: PairStore, function: PairFunction) -> tuple[np.ndarray, np.ndarray]:
        return pairs.least(function)

    def work(self, pairs: PairStore) -> float:
        return pairs.size().work

    def cheapest_pairs(self, pairs: PairStore) -> np.ndarray:
        return pairs.cheapest_pairs()

    def greedy_step(self, pairs: PairStore, discount: float, n_columns: int, eliminates_actions: bool) -> GreedyStep:
        if isinstance(pairs, PairList):
            return pairs.rows.greedy_step(pairs, discount, n_columns, eliminates_actions)
        return super().greedy_step(pairs, discount, n_columns, eliminates_actions)

    def check_on_sample(
        self, pairs: PairStore, q_values: PairFunction, policy: np.ndarray, slack: float, turn: int, turns: int
    ) -> None:
        return None

    def refuse_if_broken(self, pairs: PairStore, q_values: PairFunction, policy: np.ndarray, slack: float) -> None:
        return None


FULL_SEARCH = FullSearch()
