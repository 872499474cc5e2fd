"""Making any pairs of a model from the user's functions when they are asked for, and checking them each time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.kernels.choices import states_of_pairs
from ipi_petsc.kernels.windows import keep_available, list_windows
from ipi_petsc.model.assembly.materialise import blaming_states
from ipi_petsc.model.assembly.pipeline import after_error, checked_costs
from ipi_petsc.model.checks.entries import TidiedEntries, as_stored
from ipi_petsc.model.checks.row_sums import Rules, check_sums, lacks_of, with_end
from ipi_petsc.model.linalg.csr import Csr, starts_of
from ipi_petsc.model.linalg.kronecker import Kronecker
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.transitions.interface import PairList
from ipi_petsc.model.transitions.kronecker_rows import KroneckerRows
from ipi_petsc.model.transitions.stored import StoredRows
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.pickling import HoldsFunctions

# These take the states and the actions of some pairs as int64 arrays, which are not empty and never have the state for
# "ended". What goes wrong in the user's function comes out as a ``ModelError`` that names the place.
OfPairs = Callable[[np.ndarray, np.ndarray], np.ndarray]
RowsOfPairs = Callable[[np.ndarray, np.ndarray], Csr]

CHANGING_ANSWERS = "with store=False the functions are called again and again, and must always say the same of a pair"
_SAME = 1e-9  # NumPy may round differently in arrays of another length
_REMEMBERED_PAIRS = 16
_BLOCK_PAIRS, _BLOCK_ENTRIES = 1 << 15, 1 << 19  # so that a callback's temporaries stay in the cache


class Source(HoldsFunctions, ABC):
    """For one rank's states. Its blocks have all the model's states as their columns."""

    longest_row: int  # of those that this rank has seen
    _remembered: tuple[np.ndarray, np.ndarray, Pairs] | None = None  # own states, actions, and what was said of them

    def __init__(self, spec: Spec, owned: range, payoffs: OfPairs) -> None:
        self.spec, self.owned, self.payoffs = spec, owned, payoffs

    def with_payoffs(self, spec: Spec, payoffs: OfPairs) -> "Source":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), spec=spec, payoffs=payoffs, _remembered=None)
        return twin

    @property
    def block_pairs(self) -> int:
        """How many pairs to ask for at a time."""
        return _BLOCK_PAIRS

    def window(self, states: np.ndarray, low: np.ndarray, high: np.ndarray) -> PairList:
        """As ``Transitions.window``. A state may come more than once."""
        pair_start, pair_states, actions = list_windows(states, low, high, self.owned.start)

        def place(pair: int) -> tuple[int, int]:
            i = np.searchsorted(pair_start, pair, side="right") - 1
            return self.owned.start + states[i], low[i] + pair - pair_start[i]

        kept = actions.astype(np.int32)  # copies, since a function may write to its arguments
        costs, n_unavailable = checked_costs(self.spec, self.all_payoffs(pair_states.copy(), actions), place)
        if n_unavailable:
            keep_available(pair_start, low, costs, kept)
            kept, costs = kept[: pair_start[-1]], costs[: pair_start[-1]]
            pair_states = states_of_pairs(states + self.owned.start, pair_start)
        return self._with_rows(states, pair_start, pair_states, kept, costs)

    def remember(self, block: PairList) -> None:
        """A few of its pairs, for ``check_unchanged``."""
        pairs = np.unique(np.linspace(0, block.n_pairs - 1, _REMEMBERED_PAIRS).astype(np.int64))
        states, actions = block.states_of_pairs()[pairs].astype(np.int64), block.actions_of(pairs)
        self._remembered = states, actions, self.window(states, actions, actions).to_pairs()

    def check_unchanged(self) -> None:
        """The functions are frozen, but may still read what cannot be, such as a library's object."""
        if self._remembered is None:
            return
        states, actions, earlier = self._remembered
        if not are_alike(earlier, self.window(states, actions, actions).to_pairs(), earlier.payoffs):
            raise ModelError(
                f"the model's functions no longer say what they did when it was made; {CHANGING_ANSWERS}. "
                "If something that they read has changed, make the model anew"
            )

    def is_unavailable(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.payoffs(states.copy(), actions.copy()) == self.spec.unavailable

    def all_payoffs(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The state for "ended" has one free action."""
        if len(states) and not self.spec.can_end:
            return self.payoffs(states, actions)
        payoffs, is_live = np.where(actions == 0, 0.0, self.spec.unavailable), states < self.spec.n_live_states
        if is_live.any():
            payoffs[is_live] = self.payoffs(states[is_live], actions[is_live])
        return payoffs

    @abstractmethod
    def _with_rows(
        self,
        states: np.ndarray,
        pair_start: np.ndarray,
        pair_states: np.ndarray,
        actions: np.ndarray,
        costs: np.ndarray,
    ) -> PairList: ...

    @abstractmethod
    def holding(self, pairs: Pairs, pair_start: np.ndarray, states: np.ndarray | None) -> PairList:
        """From the pairs of its blocks, joined."""


class AfterSource(Source):
    """``after`` gives the row of ``product`` that each pair moves by."""

    def __init__(self, spec: Spec, owned: range, payoffs: OfPairs, after: OfPairs, product: Kronecker) -> None:
        super().__init__(spec, owned, payoffs)
        self._after, self._product, self.longest_row = after, product, product.longest_row

    def _with_rows(
        self,
        states: np.ndarray,
        pair_start: np.ndarray,
        pair_states: np.ndarray,
        actions: np.ndarray,
        costs: np.ndarray,
    ) -> PairList:
        n_rows = self._product.n_rows - self.spec.can_end  # the last row is then the end's own
        is_live = pair_states < self.spec.n_live_states if self.spec.can_end else slice(None)
        live_states, live_actions = pair_states[is_live], actions[is_live]
        row_of = np.zeros(0, np.int64)
        if len(live_states):
            row_of = as_stored(self._after(live_states, live_actions.astype(np.int64)), np.int64)
            if row_of.view(np.uint64).max() >= n_rows:  # which a negative number is too, read as unsigned
                pair = np.argmax((row_of < 0) | (row_of >= n_rows))
                state = self.owned.start + np.repeat(states, np.diff(pair_start))[is_live][pair]
                raise after_error(self.spec, state, live_actions[pair], row_of[pair], n_rows)
        if self.spec.can_end:
            live_rows, row_of = row_of, np.full(len(actions), n_rows)
            row_of[is_live] = live_rows
        listed = pair_start, actions, costs, self.longest_row, self.owned.start
        return KroneckerRows(*listed, self._product, row_of, states=states)

    def holding(self, pairs: Pairs, pair_start: np.ndarray, states: np.ndarray | None) -> PairList:
        listed = pair_start, pairs.actions, pairs.payoffs, self.longest_row, self.owned.start
        return KroneckerRows(*listed, self._product, pairs.row_of, states=states)


class RowSource(Source):
    """``rows`` gives each pair a row of its own, which is checked against ``given``: the spec without any end."""

    def __init__(self, given: Spec, owned: range, payoffs: OfPairs, rows: RowsOfPairs, rules: Rules) -> None:
        super().__init__(with_end_if_substochastic(given), owned, payoffs)
        self._given, self._rows, self._rules, self.longest_row = given, rows, rules, 1

    @property
    def block_pairs(self) -> int:
        return max(min(_BLOCK_PAIRS, _BLOCK_ENTRIES // self.longest_row), 1)

    def _with_rows(
        self,
        states: np.ndarray,
        pair_start: np.ndarray,
        pair_states: np.ndarray,
        actions: np.ndarray,
        costs: np.ndarray,
    ) -> PairList:
        pairs = Pairs(pair_states.astype(np.int32), actions, costs, *self._unchecked_rows(pair_states, actions))
        entries = TidiedEntries(self._given, pairs, is_lent=False, wants_copy=False)
        if not entries.sum_to_one:
            check_sums(self._given, Communicator(), pairs, entries.sums, self._rules)
            if self.spec.can_end:
                pairs = with_end(pairs, lacks_of(pairs, entries.sums), self.spec.n_states - 1, adds_end=False)
                entries = TidiedEntries(self.spec, pairs, is_lent=False, wants_copy=False)
            entries.normalise()
        self.longest_row = max(self.longest_row, entries.longest)
        return self.holding(pairs, pair_start, states)

    def _unchecked_rows(self, states: np.ndarray, actions: np.ndarray) -> Csr:
        """That of the state for "ended" is empty, and so lacks everything."""
        is_live = states < self.spec.n_live_states
        csr = Csr(np.zeros(1, np.int64), np.zeros(0, np.int32), np.zeros(0))
        if is_live.any():
            csr = self._rows(states[is_live], actions[is_live].astype(np.int64))
        if is_live.all():
            return csr
        lengths = np.zeros(len(states), np.int64)
        lengths[is_live] = csr.lengths()
        return csr._replace(row_start=starts_of(lengths))

    def holding(self, pairs: Pairs, pair_start: np.ndarray, states: np.ndarray | None) -> PairList:
        csr = pairs.csr._replace(columns=pairs.columns.view(np.uint32))
        return StoredRows(
            pair_start, pairs.actions, pairs.payoffs, self.longest_row, self.owned.start, csr, states=states
        )


def are_alike(first: Pairs, second: Pairs, costs: np.ndarray) -> bool:
    """``costs`` are of the block that they come from, and say what size of payoff is only rounding."""
    others = second.arrays()
    for name, array in first.arrays().items():
        if name == "states":  # which are counted within a block
            continue
        scale = np.abs(array).max(initial=0) if array.dtype.kind == "f" else 0
        scale = max(scale, np.median(np.abs(costs))) if name == "payoffs" else scale
        if array.shape != others[name].shape or (np.abs(array - others[name]) > _SAME * scale).any():
            return False
    return True


def with_end_if_substochastic(spec: Spec) -> Spec:
    """Only a pass through all pairs could tell that no row lacks anything, so the end is added in any case."""
    return spec.with_end().changed(substochastic=False) if spec.substochastic else spec


def blamed(function: Callable[..., Any]) -> Callable[..., Any]:
    """A vectorised function of pairs, whose failures name the states that it was given."""

    def call(states: np.ndarray, actions: np.ndarray) -> Any:
        first, last = int(states[0]), int(states[-1])
        with blaming_states(range(min(first, last), max(first, last) + 1)):
            return function(states, actions)

    return call
