"""What the solver may ask of a model's transitions and costs, however they are held.

Each rank has the part for its own states. Costs are always to be minimised. A *policy* is an int64 array with the
number of one pair for each own state; what that number means is the kind's own affair. A *local* vector has an entry
for each column of the rank's ``Layout``, and own state s is column ``offset + s``. No method here is collective.

A model need not hold all its pairs at once. So a number for each pair is passed around as a *pair function*, which
takes a ``PairList`` from ``blocks`` and returns an array with those pairs along its last axis.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np

from ipi_petsc.kernels import bellman
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.rounding import Rounding
from ipi_petsc.model.transitions.policy_rows import PolicyRows

PairFunction = Callable[["PairList"], np.ndarray]
# From a local V, make the policy greedy, keeping its action on a tie, and fill in TV. Return the entries read.
GreedyStep = Callable[[np.ndarray, np.ndarray, np.ndarray], int]
SomePairList = TypeVar("SomePairList", bound="PairList")


class Transitions(ABC):
    """It never changes, so models that differ only in their costs or their discount share its arrays."""

    offset: int
    longest_row: int  # on any rank
    sweeps_in_place: ClassVar[bool] = False  # whether ``sweep`` is Gauss-Seidel's, and so worth more than a greedy step

    # Sizes

    @property
    @abstractmethod
    def n_pairs(self) -> int: ...

    @property
    @abstractmethod
    def n_entries(self) -> int:
        """The probabilities that a greedy step multiplies."""

    @property
    @abstractmethod
    def footprint(self) -> int:
        """The memory held, counted roughly in matrix entries. A solve's own memory is budgeted by it."""

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    def describe_pairs(self) -> str:
        return f"{self.n_pairs:,}"

    @property
    def rounding(self) -> Rounding:
        return Rounding(self.longest_row)

    @property
    def has_empty_row(self) -> bool:
        """Only a model that a criterion has derived has one. The process ends there."""
        return False

    # The Bellman operator

    @abstractmethod
    def greedy_step(self, discount: float, n_columns: int, skipping: bool) -> GreedyStep:
        """With ``skipping`` it may keep bounds from one call to the next, so as to leave rows unread."""

    def sweep(self, discount: float, value: np.ndarray, policy: np.ndarray, backward: bool, result: np.ndarray) -> None:
        """Apply T to the local ``value`` and write the own part of the local ``result``, which may be ``value``."""
        best_q = np.empty(len(policy))
        self.greedy_step(discount, len(value), False)(value, policy.copy(), best_q)
        result[self.offset : self.offset + len(policy)] = best_q

    @abstractmethod
    def continuations(self, discount: float, value: np.ndarray) -> PairFunction:
        """γPV, for a local V."""

    @abstractmethod
    def advantages(self, discount: float, value: np.ndarray, with_errors: bool) -> PairFunction:
        """g + γPV - V as if in twice the precision, as row 0. ``with_errors`` adds a row of bounds on what is lost."""

    @abstractmethod
    def drifts(self, parts: np.ndarray) -> PairFunction:
        """Σ p (V' - V) as row 0, and a bound on Σ p |V' - V| as row 1. The local V is the sum of two columns."""

    # Policies

    @abstractmethod
    def cheapest_pairs(self) -> np.ndarray:
        """The policy that is greedy for V = 0."""

    @abstractmethod
    def actions_of(self, pairs: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def action_of_last_state(self) -> int:
        """Its first. The state for "ended" has only one, which a user's policy need not name."""

    @abstractmethod
    def costs_of(self, pairs: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def rows_of(self, pairs: np.ndarray) -> PolicyRows: ...

    @abstractmethod
    def find_pairs(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the pairs of these own states and actions, and a mask of those that are available."""

    @abstractmethod
    def restricted_to(self, policy: np.ndarray) -> "PairList":
        """With only the policy's pairs, so that pair s is that of state s."""

    # All pairs

    @abstractmethod
    def blocks(self) -> Iterator["PairList"]:
        """All the pairs, by runs of states, in order."""

    @abstractmethod
    def at(self, policy: np.ndarray, function: PairFunction) -> np.ndarray:
        """The function's numbers for the policy's pairs."""

    @abstractmethod
    def least(self, function: PairFunction) -> tuple[np.ndarray, np.ndarray]:
        """For each state, the first pair at which the function is least, and its number there."""

    @abstractmethod
    def repriced(self, function: PairFunction) -> "Transitions":
        """The same pairs, with the function's numbers as their costs."""

    @abstractmethod
    def listed(self) -> "PairList":
        """With all pairs at hand. Where that takes too much memory, a ``ModelError`` gives the figure."""

    @abstractmethod
    def to_pairs(self, chosen: np.ndarray | None = None) -> Pairs:
        """All pairs, or those with these sorted numbers, by own state and local column. Arrays may be shared."""

    @abstractmethod
    def digest(self, first_state: int, states_of_columns: np.ndarray) -> int:
        """A hash of the pairs, whose sum over the ranks does not depend on how the states are shared out."""


@dataclass(frozen=True, eq=False)
class PairList(Transitions):
    """The kinds that list their available pairs, ordered by state and then by action. A pair's number is its index."""

    pair_start: np.ndarray  # int64, for each state and one more
    actions: np.ndarray  # int32, for each pair
    costs: np.ndarray  # float64, for each pair
    longest_row: int
    offset: int

    @property
    def n_states(self) -> int:
        return len(self.pair_start) - 1

    @property
    def n_pairs(self) -> int:
        return len(self.costs)

    def first_pairs(self) -> np.ndarray:
        """Of each state. It is a policy, and a copy."""
        return self.pair_start[:-1].copy()

    def pairs_before(self, state: int) -> int:
        return int(self.pair_start[state])

    def pair_counts(self) -> np.ndarray:
        return np.diff(self.pair_start)

    def states_of_pairs(self) -> np.ndarray:
        return self.at_pairs(np.arange(self.n_states, dtype=np.int32))

    def at_pairs(self, of_states: np.ndarray) -> np.ndarray:
        """From a number for each own state to one for each pair."""
        return np.repeat(of_states, self.pair_counts())

    def own_part(self, local: np.ndarray) -> np.ndarray:
        """The entries of a local vector that belong to the states of this list."""
        return local[self.offset : self.offset + self.n_states]

    def least_pairs(self, of_pairs: np.ndarray) -> np.ndarray:
        """For each state, its first pair with the least of these numbers."""
        pairs = np.empty(self.n_states, np.int64)
        bellman.cheapest_pairs(self.pair_start, of_pairs, pairs)
        return pairs

    def with_costs(self: SomePairList, costs: np.ndarray) -> SomePairList:
        return dataclasses.replace(self, costs=costs)

    def cheapest_pairs(self) -> np.ndarray:
        return self.least_pairs(self.costs)

    def actions_of(self, pairs: np.ndarray) -> np.ndarray:
        return self.actions.take(pairs).astype(np.int64)

    def action_of_last_state(self) -> int:
        return int(self.actions[self.pair_start[-2]])

    def costs_of(self, pairs: np.ndarray) -> np.ndarray:
        return self.costs.take(pairs)

    def find_pairs(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Bisect within the pairs of each state, for all states at once.
        low, high = self.pair_start[states], self.pair_start[states + 1] - 1
        while (is_open := low < high).any():
            middle = (low + high) // 2
            is_below = is_open & (self.actions[middle] < actions)
            low, high = np.where(is_below, middle + 1, low), np.where(is_below, high, middle)
        return low, self.actions[low] == actions

    def blocks(self) -> Iterator["PairList"]:
        yield self

    def at(self, policy: np.ndarray, function: PairFunction) -> np.ndarray:
        return function(self).take(policy, axis=-1)

    def least(self, function: PairFunction) -> tuple[np.ndarray, np.ndarray]:
        numbers = function(self)
        pairs = self.least_pairs(numbers)
        return pairs, numbers[pairs]

    def repriced(self, function: PairFunction) -> "PairList":
        return self.with_costs(function(self))

    def listed(self) -> "PairList":
        return self

    @abstractmethod
    def only(self: SomePairList, kept: np.ndarray) -> SomePairList:
        """A copy with the pairs of these indices, which are sorted. A state may be left without any."""
