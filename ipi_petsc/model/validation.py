"""The door: every model passes through ``admit`` once, whatever it was made from."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.kernels import rows as kernels
from ipi_petsc.kernels.choices import last_users
from ipi_petsc.model.rows import IN_TURN, Choices, Pairs, Rows, SharedRows, starts_of, take_csr
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.sums import Rules, check_sums, lacks_of, with_end
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.layout import Layout, share_of, work_of_states
from ipi_petsc.runtime.petsc import largest_index

# Values reach cost / (1 - γ), and sums and differences of them must not overflow.
_LARGEST_VALUE = 1e300


class Parts(NamedTuple):
    """A valid model, as one rank holds it."""

    spec: Spec
    layout: Layout
    rows: Rows


def admit_whole(spec: Spec, comm: Communicator, pairs: Pairs, rules: Rules, is_lent: bool = False) -> Parts:
    """``admit`` for a model that every rank has in full: each keeps a share, balanced by work."""
    owned = range(spec.n_states)
    if comm.size > 1:
        sizes = np.where(pairs.payoffs == spec.unavailable, 0, 1 if len(pairs.row_of) else pairs.lengths())
        owned = share_of(comm, spec.n_states, work_of_pairs(pairs.states, sizes, spec.n_states))
        pairs, is_lent = pairs.take(np.arange(*np.searchsorted(pairs.states, [owned.start, owned.stop]))), False
    return admit(spec, comm, owned, pairs, rules, is_lent)


def work_of_pairs(states: np.ndarray, lengths: np.ndarray, n_states: int) -> np.ndarray:
    """For each state, from its pairs, which are sorted by state."""
    counts, longest = np.bincount(states, minlength=n_states), np.zeros(n_states)
    longest[counts > 0] = np.maximum.reduceat(lengths, starts_of(counts)[:-1][counts > 0]) if len(states) else 0
    return work_of_states(counts, np.bincount(states, lengths, n_states), longest)


def admit(spec: Spec, comm: Communicator, owned: range, pairs: Pairs, rules: Rules, is_lent: bool = False) -> Parts:
    """Check the pairs of this rank's states, ordered by state and action. Collective.

    It takes over their arrays. Entries that are *lent* are the user's: they are copied, or at least never written.
    """
    with comm.failing_together():
        costs, n_unavailable = checked_costs(
            spec, pairs.payoffs, lambda pair: (pairs.states[pair], pairs.actions[pair])
        )
        if n_unavailable:
            available = np.flatnonzero(costs < np.inf)
            pairs, costs, is_lent = pairs.take(available), costs[available], False
        pair_start = checked_pair_start(spec, owned, pairs.states)
    choices = Choices(pair_start, pairs.actions.astype(np.int32, copy=False), costs)
    if comm.max(len(pairs.row_of))[0]:
        return admit_shared(spec, comm, owned, choices._replace(row_of=pairs.row_of), pairs.csr, rules)
    return _with_rows(spec, comm, owned, choices, pairs, rules, is_lent)


def admit_shared(
    spec: Spec, comm: Communicator, owned: range, choices: Choices, csr: tuple[np.ndarray, ...], rules: Rules
) -> Parts:
    """Check, once each, the rows that these choices name, and keep a copy of those alone. Collective."""
    assert choices.row_of is not None
    users = np.full(len(csr[0]) - 1, -1, np.int64)
    last_users(choices.row_of, users)
    # In the order of their users, the rows of one state's pairs tend to be neighbours, which the cache rewards.
    used, new_numbers = np.argsort(users)[np.count_nonzero(users < 0) :], np.zeros(len(users), np.int32)
    new_numbers[used] = np.arange(len(used))
    kernels.renumber_columns(choices.row_of.view(np.uint32), new_numbers)
    users = users[used]
    states = owned.start + np.searchsorted(choices.pair_start, users, side="right") - 1
    taken = take_csr(csr[0], csr[1], csr[2], used)
    rows = SharedRows(states, choices.actions[users], choices.costs[users], *taken, numbers=used)
    return _with_rows(spec, comm, owned, choices, rows, rules, False)


def _with_rows(
    spec: Spec, comm: Communicator, owned: range, choices: Choices, pairs: Pairs, rules: Rules, is_lent: bool
) -> Parts:
    """``pairs`` has one for each row."""
    if (
        len(
            set(comm.allgather((spec.n_states, spec.n_actions, spec.given_discount, spec.maximize, spec.substochastic)))
        )
        > 1
    ):
        raise ModelError("the ranks disagree on the model's size, discount factor or sense")
    if rules.normalize and spec.substochastic:
        raise ModelError("give either normalize or substochastic: both say what a sum below 1 means")
    with comm.failing_together():
        entries = _Entries(spec, pairs, is_lent, rules.copy or comm.size > 1)
    if comm.max(not entries.sum_to_one)[0]:
        check_sums(spec, comm, pairs, entries.sums, rules)
        lacks = lacks_of(pairs, entries.sums) if spec.substochastic else np.zeros(0)
        if comm.max(lacks.any())[0]:
            adds_end = not spec.can_end and comm.rank == comm.size - 1
            spec, owned = spec if spec.can_end else spec.with_end(), range(owned.start, owned.stop + adds_end)
            choices = choices.with_end(len(lacks)) if adds_end else choices
            pairs = with_end(pairs, lacks, spec.n_states - 1, adds_end)
            return _with_rows(spec.changed(substochastic=False), comm, owned, choices, pairs, Rules(), False)
        entries.normalise()

    longest = int(comm.max(entries.longest)[0])
    if spec.n_states * (longest + 1) > largest_index():
        lengths = np.diff(pairs.row_start).astype(np.int32)[slice(None) if choices.row_of is None else choices.row_of]
        _check_index_width(len(owned), lengths, choices.pair_start, comm)
    columns = pairs.columns.view(np.uint32)
    layout = _localise(comm, spec.n_states, owned, columns)
    row_of = IN_TURN if choices.row_of is None else choices.row_of
    return Parts(spec, layout, Rows(*choices[:3], pairs.row_start, columns, pairs.probabilities, longest, row_of))


def checked_costs(spec: Spec, payoffs: np.ndarray, place: Callable[[int], tuple[int, int]]) -> tuple[np.ndarray, int]:
    """A copy of the payoffs as costs, and how many mark an unavailable action. ``place`` gives state and action."""
    costs, sign = np.empty(len(payoffs)), -1.0 if spec.maximize else 1.0
    pair, n_unavailable = kernels.copy_costs(as_stored(payoffs, np.float64), sign, largest_cost(spec), costs)
    if pair >= 0:
        raise payoff_error(spec, *place(pair), payoffs[pair])
    return costs, n_unavailable


def largest_cost(spec: Spec) -> float:
    return _LARGEST_VALUE * max(1 - spec.discount, kernels.EPS)


def payoff_error(spec: Spec, state: int, action: int, payoff: float) -> ModelError:
    if np.isnan(payoff):
        what = "NaN"
    else:
        what = f"{payoff:+}" if np.isinf(payoff) else f"{payoff:g}, so large that the values could overflow"
    complaint = f"the {spec.payoff} is {what}; an unavailable action is marked by {spec.unavailable:+}"
    return spec.row_error(state, action, complaint)


def as_stored(array: np.ndarray, dtype: Any) -> np.ndarray:
    """Contiguous and writable: Numba would compile a kernel again for any other kind of array."""
    return array if array.dtype == dtype and array.flags.carray else np.array(array, dtype, order="C")


def checked_pair_start(spec: Spec, owned: range, states: np.ndarray) -> np.ndarray:
    pair_start = np.zeros(len(owned) + 1, np.int64)
    if kernels.count_pairs(as_stored(states, np.int32), owned.start, pair_start):
        refuse_idle_states(spec, owned, pair_start)
    return pair_start


def refuse_idle_states(spec: Spec, owned: range, pair_start: np.ndarray) -> None:
    if len(idle := np.flatnonzero(np.diff(pair_start) == 0)):
        raise ModelError(
            f"{spec.state_name(owned.start + idle[0])} has no available action ({len(idle):,} such in all); "
            f"for a terminal state, give it an action that stays there at {spec.payoff} 0"
        )


class _Entries:
    """Brings the entries of ``pairs`` to their stored types and order, in one pass unless they are untidy."""

    def __init__(self, spec: Spec, pairs: Pairs, is_lent: bool, wants_copy: bool) -> None:
        self._spec, self._pairs, self._is_lent = spec, pairs, is_lent
        self._is_matrix = is_lent
        if pairs.columns.dtype != np.int32:
            self._check_range()
        given = pairs.row_start, pairs.columns, pairs.probabilities
        pairs.row_start = np.array(given[0], np.int64) if is_lent else as_stored(given[0], np.int64)
        pairs.columns, pairs.probabilities = as_stored(given[1], np.int32), as_stored(given[2], np.float64)
        self.sums = np.empty(len(pairs.row_start) - 1)
        if not self._survey(is_lent and wants_copy):
            self._check_range()
            self._complain(np.isnan(pairs.probabilities), "the probability of moving to {state} is NaN")
            negative = "the probability of moving to {state} is negative ({p:g}){rates}"
            self._complain(pairs.probabilities < kernels.ROUNDED_ZERO, negative)
            self._make_own()
            kernels.tidy_rows(pairs.row_start, pairs.columns, pairs.probabilities)
            kept = pairs.row_start[-1]
            pairs.columns, pairs.probabilities = pairs.columns[:kept], pairs.probabilities[:kept]
            self._survey(False)

    def normalise(self) -> None:
        self._make_own()
        kernels.normalise_rows(self._pairs.row_start, self._pairs.probabilities, self.sums)

    def _make_own(self) -> None:
        if self._is_lent:
            self._survey(True)

    def _survey(self, copies: bool) -> bool:
        pairs = self._pairs
        given = pairs.columns, pairs.probabilities
        copy = [np.empty(len(array) if copies else 0, array.dtype) for array in given]
        found = kernels.survey_rows(pairs.row_start, *given, self._spec.n_states, self.sums, *copy)
        is_tidy, self.sum_to_one, self.longest = found
        if copies:
            pairs.columns, pairs.probabilities = copy
            self._is_lent = False
        return is_tidy

    def _check_range(self) -> None:
        columns, n = self._pairs.columns, self._spec.n_states
        if len(columns) and not 0 <= columns.min() <= columns.max() < n:
            what = "in P, row {row}: the index" if self._is_matrix else "the next state"
            self._complain((columns < 0) | (columns >= n), f"{what} {{column}} is out of range (0 to {n - 1})")

    def _complain(self, faulty: np.ndarray, complaint: str) -> None:
        spec, pairs = self._spec, self._pairs
        for entry in np.flatnonzero(faulty)[:1]:
            pair, column = np.searchsorted(pairs.row_start, entry, side="right") - 1, int(pairs.columns[entry])
            row, p = pairs.probabilities[pairs.row_start[pair] : pairs.row_start[pair + 1]], pairs.probabilities[entry]
            is_generator = column == pairs.states[pair] and p < 0 and abs(row.sum()) < -1e-6 * p
            rates = "; the row sums to 0, so these seem to be rates: uniformise them first" if is_generator else ""
            text = complaint.format(row=pair, column=column, state=spec.state_name(column), p=p, rates=rates)
            raise pairs.blame(spec, int(pair), text)


def _check_index_width(n_owned: int, lengths: np.ndarray, pair_start: np.ndarray, comm: Communicator) -> None:
    with comm.failing_together():
        if n_owned + lengths.sum() > largest_index():
            most = n_owned + int(np.maximum.reduceat(lengths, pair_start[:-1]).sum())
            if most > largest_index():
                raise ModelError(
                    f"a policy's matrix can have {most:,} entries on one rank, more than PETSc's index type holds "
                    f"({largest_index():,}): use more ranks, or a PETSc built with --with-64-bit-indices"
                )


def share_of_rows(comm: Communicator, rows: Rows) -> tuple[Layout, Rows]:
    """From the valid rows of a whole model."""
    n = len(rows.pair_start) - 1
    if comm.size == 1:
        return _localise(comm, n, range(n), rows.columns), rows
    owned = share_of(comm, n, np.diff(rows.pair_start if rows.are_shared else rows.row_start[rows.pair_start]))
    starts = rows.pair_start[owned.start : owned.stop + 1]
    own = Pairs(rows.actions, rows.actions, rows.costs, *rows.csr, rows.row_of).take(np.arange(starts[0], starts[-1]))
    layout = _localise(comm, n, owned, own.columns)
    return layout, Rows(starts - starts[0], own.actions, own.payoffs, *own.csr, rows.longest_row, own.row_of)


def _localise(comm: Communicator, n_states: int, owned: range, columns: np.ndarray) -> Layout:
    """Find the ghosts, and renumber ``columns`` from states to this rank's columns."""
    if comm.size == 1:
        return Layout(comm, n_states, owned, np.zeros(0, np.int32))
    reached = np.zeros(n_states, np.bool_)
    kernels.mark_columns(columns, reached)
    reached[owned.start : owned.stop] = False
    ghosts = np.flatnonzero(reached).astype(np.int32)
    reached[owned.start : owned.stop] = True
    kernels.renumber_columns(columns, np.cumsum(reached, dtype=np.int32) - 1)
    return Layout(comm, n_states, owned, ghosts)
