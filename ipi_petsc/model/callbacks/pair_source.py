"""Making any pairs of a model from the user's functions when they are asked for, and checking them each time."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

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
from ipi_petsc.model.storage.source import PairSource
from ipi_petsc.model.storage.store import PairList, Windows
from ipi_petsc.model.transitions.own_rows import OwnRows
from ipi_petsc.model.transitions.product_rows import ProductRows
from ipi_petsc.runtime.communicator import Communicator

# These take the states and the actions of some pairs as int64 arrays, which are not empty and never have the state for
# "ended". What goes wrong in the user's function comes out as a ``ModelError`` that names the place.
OfPairs = Callable[[np.ndarray, np.ndarray], np.ndarray]
RowsOfPairs = Callable[[np.ndarray, np.ndarray], Csr]


class FunctionSource(PairSource):
    """For one rank's states. Its blocks have all the model's states as their columns."""

    def __init__(self, spec: Spec, owned: range, payoffs: OfPairs) -> None:
        self.spec, self.owned, self.payoffs = spec, owned, payoffs

    def with_payoffs(self, spec: Spec, payoffs: OfPairs) -> "FunctionSource":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), spec=spec, payoffs=payoffs)
        return twin

    def block(self, windows: Windows) -> PairList:
        states, low, high = windows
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


class AfterSource(FunctionSource):
    """``after`` gives the row of ``product`` that each pair moves by."""

    def __init__(self, spec: Spec, owned: range, payoffs: OfPairs, after: OfPairs, product: Kronecker) -> None:
        super().__init__(spec, owned, payoffs)
        self._after, self._product = after, product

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
        return PairList(pair_start, actions, costs, ProductRows.of(self._product, row_of), self.owned.start, states)


class RowSource(FunctionSource):
    """``rows`` gives each pair a row of its own, which is checked against ``given``: the spec without any end."""

    def __init__(self, given: Spec, owned: range, payoffs: OfPairs, rows: RowsOfPairs, rules: Rules) -> None:
        super().__init__(with_end_if_substochastic(given), owned, payoffs)
        self._given, self._rows, self._rules = given, rows, rules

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
        rows = OwnRows.of(pairs.csr._replace(columns=pairs.columns.view(np.uint32)), entries.longest)
        return PairList(pair_start, actions, costs, rows, self.owned.start, states)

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
