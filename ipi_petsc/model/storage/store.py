"""A rank's pairs, however they are held; and ``PairList``, which holds them in arrays.

Costs are always to be minimised. A *policy* is an int64 array with the number of one pair for each own state, and each
store numbers the pairs in its own way. The methods that go through all pairs are collective where it says so, since a
user's function may fail on one rank.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.kernels import bellman
from ipi_petsc.kernels.windows import find_windows
from ipi_petsc.model.linalg.csr import Csr, rows_in_use, starts_of
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.transitions.csr_rows import CsrRows
from ipi_petsc.model.transitions.own_rows import OwnRows
from ipi_petsc.model.transitions.policy_rows import PolicyRows
from ipi_petsc.model.transitions.product_rows import MixedRows, ProductRows
from ipi_petsc.model.transitions.rows import Rows, Size
from ipi_petsc.model.transitions.shared_rows import SharedRows

PairFunction = Callable[["PairList"], np.ndarray]  # with the block's pairs along the last axis of its result


def as_run(states: np.ndarray) -> range | None:
    """If there are any, and they follow each other."""
    is_run = len(states) and states[-1] - states[0] == len(states) - 1 and (states[1:] > states[:-1]).all()
    return range(states[0], states[-1] + 1) if is_run else None


class Windows(NamedTuple):
    """For each of some own states, its actions from ``low`` to ``high``, both included. All three arrays are int64.

    A state may come more than once.
    """

    states: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def whole(cls, states: np.ndarray | range, n_actions: int) -> "Windows":
        """All the actions of these states."""
        numbers = np.arange(states.start, states.stop) if isinstance(states, range) else np.array(states, np.int64)
        return cls(numbers, np.zeros(len(numbers), np.int64), np.full(len(numbers), n_actions - 1))

    @classmethod
    def single(cls, states: np.ndarray, actions: np.ndarray) -> "Windows":
        """One for each of these pairs."""
        return cls(states, actions, actions)

    def as_run(self, n_actions: int) -> range | None:
        """The states, if they follow each other and each has all its actions."""
        run = as_run(self.states)
        return run if run and not self.low.any() and self.high.min() == n_actions - 1 else None

    def only(self, chosen: np.ndarray | slice) -> "Windows":
        return Windows(self.states[chosen], self.low[chosen], self.high[chosen])


class PairStore(ABC):
    """It never changes. The functions of V that its ``rows`` make serve each of its blocks."""

    rows: Rows
    offset: int  # the column of the first own state
    can_be_stopped = False  # whether a pass through the pairs ends in ``Stopped`` once the solve is to stop

    @property
    @abstractmethod
    def n_states(self) -> int: ...

    @abstractmethod
    def size(self) -> Size: ...

    # Some pairs, by their numbers

    @abstractmethod
    def find_pairs(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the pairs of these own states and actions, and a mask of those that are available."""

    def is_barred(self, state: int, action: int, axes: tuple[str, str]) -> bool:
        """Whether it is known, without a search, that no pair differs from this one only along these two axes."""
        return False

    def pair_numbers(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Of pairs that are known to be available."""
        return self.find_pairs(states, actions)[0]

    @abstractmethod
    def actions_of(self, pairs: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def locate(self, pairs: np.ndarray, needs_costs: bool = True) -> tuple["PairList", np.ndarray]:
        """A block that has these pairs, and their places in it."""

    def at(self, pairs: np.ndarray, function: PairFunction) -> np.ndarray:
        """The function's numbers for these pairs."""
        block, places = self.locate(pairs)
        return function(block).take(places, axis=-1)

    def block_of_policy(self, policy: np.ndarray) -> "PairList":
        """With just that pair in each own state."""
        return self.locate(policy)[0]

    def costs_of(self, pairs: np.ndarray) -> np.ndarray:
        return self.at(pairs, lambda block: block.costs)

    def rows_of(self, pairs: np.ndarray) -> PolicyRows:
        block, places = self.locate(pairs, needs_costs=False)
        return block.rows.of_policy(places, self.offset)

    # All pairs

    @abstractmethod
    def window(self, windows: Windows) -> "PairList":
        """A block of the available pairs within these windows. Some windows may have none."""

    @abstractmethod
    def blocks(self) -> Iterator["PairList"]:
        """All the pairs, by runs of states, in order."""

    def long_pass(self) -> AbstractContextManager[Callable[[int], None]]:
        """It goes around a loop over blocks, which reports the states done. Leaving it is collective, and may raise."""
        return nullcontext(lambda done: None)

    @abstractmethod
    def least(self, function: PairFunction) -> tuple[np.ndarray, np.ndarray]:
        """For each state, the first pair at which the function is least, and its number there. Collective."""

    @abstractmethod
    def cheapest_pairs(self) -> np.ndarray:
        """The policy that is greedy for V = 0. Collective."""

    @abstractmethod
    def placeholder_actions(self) -> np.ndarray:
        """For an answer that was stopped before it knew anything. They are found without a pass through the pairs."""

    @abstractmethod
    def repriced(self, function: PairFunction) -> "PairStore":
        """The same pairs, with the function's numbers as their costs."""

    @abstractmethod
    def listed(self, is_wanted: PairFunction | None = None) -> "PairList":
        """A list of all pairs, or of at least those that are wanted; else ``TooLargeToExpand``. Collective."""


@dataclass(eq=False)
class PairList(PairStore):
    """Available pairs, ordered by state and then by action. A pair's number is its index.

    A list is either all the pairs of a stored model, or a *block*: those of some states, or within some windows.
    """

    pair_start: np.ndarray  # int64, for each state and one more
    actions: np.ndarray  # int32, for each pair
    costs: np.ndarray  # float64, for each pair
    rows: Rows
    offset: int = 0
    states: np.ndarray | None = None  # which own states it has, if not all

    @classmethod
    def of_chain(cls, costs: np.ndarray, matrix: Any) -> "PairList":
        """One action in each state, which moves by its row of a SciPy matrix."""
        csr = Csr.of_matrix(matrix)
        rows = OwnRows.of(csr, int(csr.lengths().max(initial=0)))
        return cls(np.arange(len(costs) + 1), np.zeros(len(costs), np.int32), costs, rows)

    @property
    def n_states(self) -> int:
        return len(self.pair_start) - 1

    @property
    def n_pairs(self) -> int:
        return len(self.costs)

    @property
    def csr_rows(self) -> CsrRows:
        """For a list whose rows are known to be written out."""
        assert isinstance(self.rows, CsrRows)
        return self.rows

    def size(self) -> Size:
        size = self.rows.size(counts_shared_matrix=self.offset == 0 < self.n_states)
        return size._replace(nbytes=size.nbytes + self.pair_start.nbytes + self.actions.nbytes + self.costs.nbytes)

    # Between states and pairs

    def own_states(self) -> np.ndarray:
        return np.arange(self.n_states) if self.states is None else self.states

    def own_part(self, local: np.ndarray) -> np.ndarray:
        """The entries of a local vector that belong to the states of this list."""
        if self.states is None:
            return local[self.offset : self.offset + self.n_states]
        return local[self.offset + self.states]

    def first_pairs(self) -> np.ndarray:
        """Of each state. It is a policy, and a copy."""
        return self.pair_start[:-1].copy()

    def pairs_before(self, state: int) -> int:
        return int(self.pair_start[state])

    def pair_counts(self) -> np.ndarray:
        return np.diff(self.pair_start)

    def states_of_pairs(self) -> np.ndarray:
        return np.repeat(self.own_states().astype(np.int32), self.pair_counts())

    def place_of(self, pair: int) -> tuple[int, int]:
        """The column of its state, which in a source's block is the state itself; and its action."""
        place = int(np.searchsorted(self.pair_start, pair, side="right")) - 1
        return self.offset + (place if self.states is None else int(self.states[place])), int(self.actions[pair])

    def at_pairs(self, of_states: np.ndarray) -> np.ndarray:
        """From a number for each own state to one for each pair."""
        return np.repeat(of_states if self.states is None else of_states[self.states], self.pair_counts())

    def least_pairs(self, of_pairs: np.ndarray) -> np.ndarray:
        """For each state, its first pair with the least of these numbers."""
        pairs = np.empty(self.n_states, np.int64)
        bellman.cheapest_pairs(self.pair_start, of_pairs, pairs)
        return pairs

    # Other lists

    def with_costs(self, costs: np.ndarray) -> "PairList":
        return PairList(self.pair_start, self.actions, costs, self.rows, self.offset, self.states)

    def with_rows(self, rows: Rows) -> "PairList":
        return PairList(self.pair_start, self.actions, self.costs, rows, self.offset, self.states)

    def take(self, pairs: np.ndarray, pair_start: np.ndarray, states: np.ndarray | None = None) -> "PairList":
        """A list of these pairs, as those of ``states``."""
        rows = self.rows.take(pairs)
        return PairList(pair_start, self.actions[pairs], self.costs[pairs], rows, self.offset, states)

    def only(self, kept: np.ndarray) -> "PairList":
        """Without the other pairs, nor the rows that only those share. ``kept`` is sorted, and may lack a state's."""
        block = self.take(kept, np.searchsorted(kept, self.pair_start), self.states)
        if not isinstance(block.rows, SharedRows):
            return block
        used, row_of = rows_in_use(block.rows.row_of, block.rows.matrix.n_rows)
        return block.with_rows(SharedRows(block.rows.matrix.take(used), row_of, block.rows.longest))

    def chain(self, policy: np.ndarray) -> "PairList":
        """With only the policy's pairs, so that pair s is that of state s. Shared rows are copied for each pair."""
        rows = self.rows
        if len(policy) == self.n_pairs and not isinstance(rows, SharedRows):  # there is nothing to leave out
            return PairList(self.pair_start, self.actions, self.costs, rows, self.offset)
        if isinstance(rows, CsrRows):
            rows = OwnRows.of(rows.matrix.take(rows.row_numbers(policy)), rows.longest)
        else:
            rows = rows.take(policy)
        return PairList(np.arange(len(policy) + 1), self.actions[policy], self.costs[policy], rows, self.offset)

    def to_pairs(self, chosen: np.ndarray | None = None) -> Pairs:
        """All pairs, or those with these sorted numbers, by own state and local column. Arrays may be shared."""
        if isinstance(self.rows, MixedRows):
            return self.with_rows(self.rows.written_out()).to_pairs(chosen)
        listed = self.states_of_pairs(), self.actions, self.costs
        if isinstance(self.rows, ProductRows):
            pairs = Pairs.of_product(*listed, self.rows.row_of, self.rows.matrix)
        else:
            row_start, columns, probabilities = self.rows.matrix
            pairs = Pairs(*listed, row_start, columns.view(np.int32), probabilities, self.rows.row_of)
        return pairs if chosen is None else pairs.take(chosen)

    def holding(self, pairs: Pairs, n_states: int, offset: int = 0) -> "PairList":
        """The reverse of ``to_pairs``: a list with rows of the same form as these, from valid pairs with costs."""
        pair_start = starts_of(np.bincount(pairs.states, minlength=n_states))
        return PairList(pair_start, pairs.actions, pairs.payoffs, self.rows_like(pairs), offset)

    def rows_like(self, pairs: Pairs) -> Rows:
        """Those of ``pairs``, in the same form as these."""
        matrix = pairs.product or pairs.csr.unsigned()
        return type(self.rows)(matrix, pairs.row_of, self.rows.longest)

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """As ``CsrRows.edges``."""
        return self.csr_rows.edges(self.pair_start)

    # As a store

    def find_pairs(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wanted = np.array(actions, np.int64).clip(-1, 2**31)
        starts, found = find_windows(self.pair_start, self.actions, np.array(states, np.int64), wanted, wanted)
        is_available = np.diff(starts) > 0
        pairs = np.zeros(len(wanted), np.int64)
        pairs[is_available] = found
        return pairs, is_available

    def actions_of(self, pairs: np.ndarray) -> np.ndarray:
        return self.actions.take(pairs).astype(np.int64)

    def locate(self, pairs: np.ndarray, needs_costs: bool = True) -> tuple["PairList", np.ndarray]:
        return self, pairs

    def block_of_policy(self, policy: np.ndarray) -> "PairList":
        return self.take(policy, np.arange(len(policy) + 1))

    def window(self, windows: Windows) -> "PairList":
        pair_start, pairs = find_windows(self.pair_start, self.actions, *windows)
        return self.take(pairs, pair_start, windows.states)

    def blocks(self) -> Iterator["PairList"]:
        yield self

    def least(self, function: PairFunction) -> tuple[np.ndarray, np.ndarray]:
        numbers = function(self)
        pairs = self.least_pairs(numbers)
        return pairs, numbers[pairs]

    def cheapest_pairs(self) -> np.ndarray:
        return self.least_pairs(self.costs)

    def placeholder_actions(self) -> np.ndarray:
        return self.actions_of(self.first_pairs())

    def repriced(self, function: PairFunction) -> "PairList":
        return self.with_costs(function(self))

    def listed(self, is_wanted: PairFunction | None = None) -> "PairList":
        return self


def with_own_rows(pairs: PairStore) -> PairList | None:
    """The pairs, if all are listed and each has a row of its own, as the kernels that go through a graph need them."""
    return pairs if isinstance(pairs, PairList) and isinstance(pairs.rows, OwnRows) else None
