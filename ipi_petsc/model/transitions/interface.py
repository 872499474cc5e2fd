"""What the solver may ask of a model's transitions and costs, however they are held.

Each rank has the part for its own states. Costs are always to be minimised. A *policy* is an int64 array with the
number of one pair for each own state; what that number means is the kind's own affair. A *local* vector has an entry
for each column of the rank's ``Layout``, and own state s is column ``offset + s``.
The methods that go through all pairs are collective where it says so, since a user's function may fail on one rank.

A model need not hold all its pairs at once. So a number for each pair is passed around as a *pair function*, which
takes a ``PairList`` from ``blocks`` and returns an array with those pairs along its last axis.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

import numpy as np

from ipi_petsc.kernels import bellman
from ipi_petsc.kernels.windows import find_windows
from ipi_petsc.model.linalg.kronecker import Kronecker
from ipi_petsc.model.linalg.rounding import Rounding
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.transitions.policy_rows import PolicyRows

PairFunction = Callable[["PairList"], np.ndarray]
# From a local V, make the policy greedy, keeping its action on a tie, and fill in TV. Return the entries read.
GreedyStep = Callable[[np.ndarray, np.ndarray, np.ndarray], float]
SomePairList = TypeVar("SomePairList", bound="PairList")


class Transitions(ABC):
    """It never changes, so models that differ only in their costs or their discount share its arrays."""

    offset: int
    longest_row: int  # on any rank
    sweeps_in_place: ClassVar[bool] = False  # whether ``sweep`` is Gauss-Seidel's, and so worth more than a greedy step
    has_long_passes: bool = False  # a pass through the pairs calls the user's functions, and may end in ``Stopped``
    promise: str | None = None  # the axis along which the user has promised the best action never to fall

    # Sizes

    @property
    @abstractmethod
    def n_states(self) -> int: ...

    @property
    @abstractmethod
    def n_pairs(self) -> int:
        """The available ones or, if they are not listed, all that might be."""

    @property
    @abstractmethod
    def n_entries(self) -> int:
        """The probabilities that are held."""

    @property
    def work(self) -> float:
        """What a greedy step takes besides comparing the pairs, counted in entries of a sparse product."""
        return self.n_entries

    @property
    @abstractmethod
    def footprint(self) -> int:
        """The memory held, counted roughly in matrix entries. A solve's own memory is budgeted by it."""

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @property
    def product(self) -> Kronecker | None:
        """The Kronecker product that the rows belong to, if they do."""
        return None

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

    def greedy_step(self, discount: float, n_columns: int, skipping: bool) -> GreedyStep:
        """With ``skipping`` it may keep bounds from one call to the next, so as to leave rows unread. Collective."""

        def step(value: np.ndarray, policy: np.ndarray, best_q: np.ndarray) -> float:
            q_values = self.q_values(discount, value)
            pairs, least = self.least(q_values)
            kept = self.at(policy, q_values)
            np.copyto(policy, pairs, where=least < kept)
            np.minimum(least, kept, out=best_q)
            return self.work

        return step

    def q_values(self, discount: float, value: np.ndarray) -> PairFunction:
        """g + γPV, for a local V."""
        continuations = self.continuations(discount, value)
        return lambda block: block.costs + continuations(block)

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
        """The policy that is greedy for V = 0. Collective."""

    @abstractmethod
    def placeholder_actions(self) -> np.ndarray:
        """For an answer that was stopped before it knew anything. They are found without a pass through the pairs."""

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
    def pair_numbers(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Of pairs of own states that are known to be available."""

    @abstractmethod
    def find_pairs(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the pairs of these own states and actions, and a mask of those that are available."""

    @abstractmethod
    def restricted_to(self, policy: np.ndarray) -> "PairList":
        """With only the policy's pairs, so that pair s is that of state s. Collective."""

    # All pairs

    @abstractmethod
    def blocks(self) -> Iterator["PairList"]:
        """All the pairs, by runs of states, in order."""

    @abstractmethod
    def window(self, states: np.ndarray, low: np.ndarray, high: np.ndarray) -> "PairList":
        """A block of these own states, with only their actions from ``low`` to ``high``. Some may be left with none."""

    def long_pass(self) -> AbstractContextManager[Callable[[int], None]]:
        """Around a loop over blocks, which reports the states done. Leaving it is collective, and may raise."""
        return nullcontext(lambda done: None)

    @abstractmethod
    def at(self, policy: np.ndarray, function: PairFunction) -> np.ndarray:
        """The function's numbers for the policy's pairs."""

    @abstractmethod
    def least(self, function: PairFunction) -> tuple[np.ndarray, np.ndarray]:
        """For each state, the first pair at which the function is least, and its number there. Collective."""

    @abstractmethod
    def repriced(self, function: PairFunction) -> "Transitions":
        """The same pairs, with the function's numbers as their costs."""

    @abstractmethod
    def listed(self, is_wanted: PairFunction | None = None) -> "PairList":
        """With all pairs at hand, or at least those that are wanted; else ``TooLargeToExpand``. Collective."""

    def count_pairs(self) -> int:
        """The available ones. Collective."""
        return self.n_pairs

    def check_promise(self, q_values: PairFunction, policy: np.ndarray, slack: float, turn: int, turns: int) -> None:
        """Raise if an action is found that the greedy step left out, and that is better by over ``slack``. Collective.

        A solve that checks several values shares the effort among so many ``turns``.
        """
        return None

    def refuse_if_broken(self, q_values: PairFunction, policy: np.ndarray, slack: float) -> None:
        """Raise if no policy that keeps the promise is within ``slack`` of this greedy one. Collective."""
        return None

    def without_promise(self) -> "Transitions":
        """The same, with a greedy step that searches every action."""
        return self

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
    states: np.ndarray | None = field(default=None, kw_only=True)  # of a block: which own states it has, if not all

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
        return np.repeat(self.own_states().astype(np.int32), self.pair_counts())

    def own_states(self) -> np.ndarray:
        return np.arange(self.n_states) if self.states is None else self.states

    def at_pairs(self, of_states: np.ndarray) -> np.ndarray:
        """From a number for each own state to one for each pair."""
        return np.repeat(of_states if self.states is None else of_states[self.states], self.pair_counts())

    def own_part(self, local: np.ndarray) -> np.ndarray:
        """The entries of a local vector that belong to the states of this list."""
        return (
            local[self.offset : self.offset + self.n_states]
            if self.states is None
            else local[self.offset + self.states]
        )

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

    def placeholder_actions(self) -> np.ndarray:
        return self.actions_of(self.first_pairs())

    def pair_numbers(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.find_pairs(states, actions)[0]

    def find_pairs(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wanted = np.array(actions, np.int64).clip(-1, 2**31)
        starts, found = find_windows(self.pair_start, self.actions, np.array(states, np.int64), wanted, wanted)
        pairs, is_available = np.zeros(len(wanted), np.int64), np.diff(starts) > 0
        pairs[is_available] = found
        return pairs, is_available

    def window(self, states: np.ndarray, low: np.ndarray, high: np.ndarray) -> "PairList":
        starts, pairs = find_windows(self.pair_start, self.actions, states, low, high)
        listed = {"pair_start": starts, "actions": self.actions[pairs], "costs": self.costs[pairs], "states": states}
        return dataclasses.replace(self, **listed, **self._rows_of_block(pairs))

    @abstractmethod
    def _rows_of_block(self, pairs: np.ndarray) -> dict[str, Any]:
        """The fields that give a block of these pairs its rows."""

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

    def listed(self, is_wanted: PairFunction | None = None) -> "PairList":
        return self

    @abstractmethod
    def written_out(self) -> "PairList":
        """The same pairs as ``ExplicitRows``, which have a graph; else ``TooLargeToExpand``."""

    @abstractmethod
    def only(self: SomePairList, kept: np.ndarray) -> SomePairList:
        """A copy with the pairs of these indices, which are sorted. A state may be left without any."""
