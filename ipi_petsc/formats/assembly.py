"""From a list of transitions in any order, as text files have them, to pairs with rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ipi_petsc.errors import FormatError, RowError
from ipi_petsc.kernels.rows import order_by_row
from ipi_petsc.model.assembly.listed import assemble_all_pairs
from ipi_petsc.model.assembly.rates import lump_sum_advice
from ipi_petsc.model.checks.row_sums import Rules
from ipi_petsc.model.constructors.payoffs import mean_by_row
from ipi_petsc.model.linalg.csr import starts_of
from ipi_petsc.model.model import Model
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.communicator import Communicator

TERMINAL_HINT = "to make such states terminal (absorbing, at cost 0), give -terminal (terminal=True)"


@dataclass
class Listing:
    """A file's model before validation, and the place of each pair's first line."""

    spec: Spec
    pairs: Pairs
    first_entries: np.ndarray
    place: Callable[[int], str]
    ends: np.ndarray | None = None  # for each entry, whether the episode ends with it

    def __post_init__(self) -> None:
        self.keys = self.pairs.keys(self.spec.n_actions)

    def find(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The indices of these pairs, or -1."""
        keys = np.where(actions < self.spec.n_actions, states.astype(np.int64) * self.spec.n_actions + actions, -1)
        found = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where((self.keys[found] == keys) & (states >= 0) & (actions >= 0), found, -1)

    def assemble(self, comm: Communicator, rules: Rules, idle_states: np.ndarray) -> Model:
        """Validate, with ``idle_states``, which have no rows, made terminal. Collective."""
        spec = self.spec
        if self.ends is not None and self.ends.any():
            self.pairs.columns[self.ends] = spec.n_states
            spec, idle_states = spec.with_end(), np.append(idle_states, spec.n_states)
        try:
            return assemble_all_pairs(spec, comm, _with_terminal_states(self.pairs, idle_states), rules)
        except RowError as error:
            pair = self.find(*(np.array([index]) for index in error.pair))[0]
            error.args = (f"{self.place(self.first_entries[pair])}: {error}",)
            raise


def list_pairs(spec: Spec, entries: dict[str, np.ndarray], place: Callable[[int], str]) -> Listing:
    """``entries`` has state, action, next_state, probability perhaps payoff and terminated. It is emptied."""
    keys = entries.pop("state").astype(np.int64)
    keys *= spec.n_actions
    keys += entries.pop("action")
    index_type: Any = np.int32 if len(keys) < 2**31 else np.int64
    if spec.n_states * spec.n_actions <= max(len(keys), 1 << 20):
        is_listed = np.zeros(spec.n_states * spec.n_actions, bool)
        is_listed[keys] = True
        distinct, rows = np.flatnonzero(is_listed), (np.cumsum(is_listed, dtype=index_type) - 1)[keys]
    else:
        distinct = np.unique(keys)
        rows = np.searchsorted(distinct, keys).astype(index_type)
    del keys

    payoffs = np.zeros(len(distinct))
    if "payoff" in entries and spec.continuous_time:
        payoffs[rows] = listed = entries.pop("payoff")
        differs = payoffs[rows] != listed
        if differs.any():
            entry = int(differs.argmax())
            raise FormatError(f"{place(entry)}: {lump_sum_advice(spec, 'the next state')}")
    elif "payoff" in entries:
        payoffs = expected_listed(rows, entries["probability"], entries.pop("payoff"), len(distinct), spec)
    row_start = starts_of(np.bincount(rows, minlength=len(distinct)))
    order = np.empty(len(rows), index_type)
    order_by_row(rows, row_start, order)
    del rows
    columns, probabilities = (entries.pop(role)[order] for role in ("next_state", "probability"))
    states, actions = (part.astype(np.int32) for part in np.divmod(distinct, spec.n_actions))
    pairs = Pairs(states, actions, payoffs, row_start, columns, probabilities)
    ends = entries.pop("terminated")[order] if "terminated" in entries else None
    return Listing(spec, pairs, order[row_start[:-1]], place, ends)


def expected_listed(
    rows: np.ndarray, probabilities: np.ndarray, payoffs: np.ndarray, n_rows: int, spec: Spec
) -> np.ndarray:
    means = mean_by_row(rows, probabilities, payoffs, n_rows, spec)
    if len(marked := rows[payoffs == spec.unavailable]):
        is_possible = np.zeros(n_rows, bool)
        is_possible[rows[probabilities > 0]] = True
        means[marked[~is_possible[marked]]] = spec.unavailable
    return means


def states_without_rows(
    spec: Spec, sources: np.ndarray, targets: np.ndarray, terminal: bool, place: Callable[[int], str], gap_error: str
) -> np.ndarray:
    """Refuse them unless they are to be ``terminal``. ``gap_error`` describes {state}, which nothing reaches."""
    has_rows = np.zeros(spec.n_states, bool)
    has_rows[sources] = True
    idle = np.flatnonzero(~has_rows)
    if len(idle) and not terminal:
        count = f"({len(idle):,} such in all); {TERMINAL_HINT}"
        is_dead_end = ~has_rows[targets]
        if is_dead_end.any():
            entry = int(is_dead_end.argmax())
            raise FormatError(f"{place(entry)}: {spec.state_name(targets[entry])} is reached but has no rows {count}")
        raise FormatError(f"{gap_error.replace('{state}', spec.state_name(idle[0]))} {count}")
    return idle


def _with_terminal_states(pairs: Pairs, states: np.ndarray) -> Pairs:
    if not len(states):
        return pairs
    places = np.searchsorted(pairs.states, states)
    entries = pairs.row_start[places]
    return Pairs(
        np.insert(pairs.states, places, states),
        np.insert(pairs.actions, places, pairs.actions.min()),
        np.insert(pairs.payoffs, places, 0.0),
        starts_of(np.insert(np.diff(pairs.row_start), places, 1)),
        np.insert(pairs.columns, entries, states),
        np.insert(pairs.probabilities, entries, 1.0),
    )
