"""The door: every model passes through ``admit`` once, whatever it was made from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ipi_petsc.errors import ModelError, RowError
from ipi_petsc.kernels import rows as kernels
from ipi_petsc.kernels.choices import last_users
from ipi_petsc.model.assembly.rates import uniformised_pairs
from ipi_petsc.model.checks.entries import TidiedEntries, as_stored
from ipi_petsc.model.checks.row_sums import Rules, check_sums, lacks_of, with_end
from ipi_petsc.model.linalg.csr import Csr, starts_of
from ipi_petsc.model.linalg.kronecker import Kronecker
from ipi_petsc.model.model import Model, all_states_local, localised
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.storage.store import PairList
from ipi_petsc.model.transitions.own_rows import OwnRows
from ipi_petsc.model.transitions.product_rows import ProductRows
from ipi_petsc.model.transitions.shared_rows import SharedRows
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.layout import share_of, work_of_states
from ipi_petsc.runtime.petsc import index_width_error, largest_index

# Values reach cost / (1 - γ), and sums and differences of them must not overflow.
_LARGEST_VALUE = 1e300


class CheckedPairs(NamedTuple):
    """The available pairs of one rank's states, with costs, before their rows are checked."""

    pair_start: np.ndarray
    actions: np.ndarray
    costs: np.ndarray
    row_of: np.ndarray | None = None  # if pairs share rows

    def with_end(self, row: int) -> "CheckedPairs":
        """And one more state, which has one free action, with this row."""
        row_of = None if self.row_of is None else np.append(self.row_of, np.int32(row))
        pair_start = np.append(self.pair_start, self.pair_start[-1] + 1)
        return CheckedPairs(pair_start, np.append(self.actions, np.int32(0)), np.append(self.costs, 0.0), row_of)


@dataclass
class _DistinctRows(Pairs):
    """Each row that pairs share, once, with a pair that names it and can be blamed for it."""

    numbers: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # in the user's matrix

    def blame(self, spec: Spec, pair: int, complaint: str) -> RowError:
        return super().blame(spec, pair, f"in row {self.numbers[pair]} of P, {complaint}")


def admit_whole(spec: Spec, comm: Communicator, pairs: Pairs, rules: Rules, is_lent: bool = False) -> Model:
    """``admit`` for a model that every rank has in full: each keeps a share, balanced by work."""
    owned = range(spec.n_states)
    if comm.size > 1:
        sizes = np.where(
            pairs.payoffs == spec.unavailable, 0, 1 if len(pairs.row_of) or pairs.product else pairs.lengths()
        )
        owned = share_of(comm, spec.n_states, work_of_pairs(pairs.states, sizes, spec.n_states))
        pairs, is_lent = pairs.take(np.arange(*np.searchsorted(pairs.states, [owned.start, owned.stop]))), False
    return admit(spec, comm, owned, pairs, rules, is_lent)


def work_of_pairs(states: np.ndarray, lengths: np.ndarray, n_states: int) -> np.ndarray:
    """For each state, from its pairs, which are sorted by state."""
    counts, longest = np.bincount(states, minlength=n_states), np.zeros(n_states)
    longest[counts > 0] = np.maximum.reduceat(lengths, starts_of(counts)[:-1][counts > 0]) if len(states) else 0
    return work_of_states(counts, np.bincount(states, lengths, n_states), longest)


def admit(spec: Spec, comm: Communicator, owned: range, pairs: Pairs, rules: Rules, is_lent: bool = False) -> Model:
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
    if spec.continuous_time:
        spec, pairs = uniformised_pairs(spec, comm, pairs)
        is_lent = False
    checked = CheckedPairs(pair_start, pairs.actions.astype(np.int32, copy=False), costs)
    if pairs.product:
        return admit_product(spec, comm, owned, checked._replace(row_of=pairs.row_of), pairs.product, rules)
    if comm.any(len(pairs.row_of)):
        return admit_shared(spec, comm, owned, checked._replace(row_of=pairs.row_of), pairs.csr, rules)
    return _admit_rows(spec, comm, owned, checked, pairs, rules, is_lent)


def admit_product(
    spec: Spec, comm: Communicator, owned: range, checked: CheckedPairs, product: Kronecker, rules: Rules
) -> Model:
    """For pairs that name rows of a product, whose factors have been checked. Collective."""
    assert checked.row_of is not None
    check_agreement(spec, comm, rules)
    layout = all_states_local(comm, spec.n_states, owned)
    return Model(spec, layout, PairList(*checked[:3], ProductRows.of(product, checked.row_of), layout.offset))


def admit_shared(spec: Spec, comm: Communicator, owned: range, checked: CheckedPairs, csr: Csr, rules: Rules) -> Model:
    """Check, once each, the rows that these pairs name, and keep a copy of those alone. Collective."""
    assert checked.row_of is not None
    users = np.full(csr.n_rows, -1, np.int64)
    last_users(checked.row_of, users)
    # In the order of their users, the rows of one state's pairs tend to be neighbours, which the cache rewards.
    used = np.argsort(users)[np.count_nonzero(users < 0) :]
    new_numbers = np.zeros(csr.n_rows, np.int32)
    new_numbers[used] = np.arange(len(used))
    kernels.renumber_columns(checked.row_of.view(np.uint32), new_numbers)
    users = users[used]
    states = owned.start + np.searchsorted(checked.pair_start, users, side="right") - 1
    rows = _DistinctRows(states, checked.actions[users], checked.costs[users], *csr.take(used), numbers=used)
    return _admit_rows(spec, comm, owned, checked, rows, rules, False)


def _admit_rows(
    spec: Spec, comm: Communicator, owned: range, checked: CheckedPairs, rows: Pairs, rules: Rules, is_lent: bool
) -> Model:
    """``rows`` has one pair for each row."""
    check_agreement(spec, comm, rules)
    with comm.failing_together():
        entries = TidiedEntries(spec, rows, is_lent, rules.copy or comm.size > 1)
    if comm.any(not entries.sum_to_one):
        check_sums(spec, comm, rows, entries.sums, rules)
        lacks = lacks_of(rows, entries.sums) if spec.substochastic else np.zeros(0)
        if comm.any(lacks.any()):
            return _admit_with_end(spec, comm, owned, checked, rows, lacks)
        entries.normalise()

    longest = int(comm.max(entries.longest)[0])
    if spec.n_states * (longest + 1) > largest_index():
        lengths = rows.csr.lengths().astype(np.int32)[slice(None) if checked.row_of is None else checked.row_of]
        _check_index_width(len(owned), lengths, checked.pair_start, comm)
    csr = rows.csr._replace(columns=rows.columns.view(np.uint32))
    layout = localised(comm, spec.n_states, owned, csr.columns)
    held = OwnRows.of(csr, longest) if checked.row_of is None else SharedRows(csr, checked.row_of, longest)
    return Model(spec, layout, PairList(*checked[:3], held, layout.offset))


def check_agreement(spec: Spec, comm: Communicator, rules: Rules) -> None:
    """Of the ranks with each other, and of the options. Collective."""
    facts = spec.n_states, spec.n_actions, spec.discount_key(), spec.maximize, spec.substochastic
    if len(set(comm.allgather(facts))) > 1:
        raise ModelError("the ranks disagree on the model's size, discount factor or sense")
    if spec.continuous_time and (rules.normalize or spec.substochastic):
        name = "normalize" if rules.normalize else "substochastic"
        raise ModelError(f"{name} has no meaning in continuous time, where a row's rates may have any sum")
    if rules.normalize and spec.substochastic:
        raise ModelError("give either normalize or substochastic: both say what a sum below 1 means")


def _admit_with_end(
    spec: Spec, comm: Communicator, owned: range, checked: CheckedPairs, rows: Pairs, lacks: np.ndarray
) -> Model:
    """Send what the rows lack of 1 to the end state, which the last rank adds if the model has none yet."""
    adds_end = not spec.can_end and comm.rank == comm.size - 1
    if not spec.can_end:
        spec = spec.with_end()
    if adds_end:
        owned, checked = range(owned.start, owned.stop + 1), checked.with_end(len(lacks))
    rows = with_end(rows, lacks, spec.n_states - 1, adds_end)
    return _admit_rows(spec.changed(substochastic=False), comm, owned, checked, rows, Rules(), False)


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


def after_error(spec: Spec, state: int, action: int, row: int, n_rows: int) -> ModelError:
    return spec.row_error(state, action, f"after is {row}, out of range: P has rows 0 to {n_rows - 1}")


def checked_pair_start(spec: Spec, owned: range, states: np.ndarray) -> np.ndarray:
    pair_start = np.zeros(len(owned) + 1, np.int64)
    if kernels.count_pairs(as_stored(states, np.int32), owned.start, pair_start):
        refuse_idle_states(spec, owned, pair_start)
    return pair_start


def refuse_idle_states(spec: Spec, owned: range, pair_start: np.ndarray) -> None:
    if len(idle := np.flatnonzero(np.diff(pair_start) == 0)):
        raise spec.idle_error(owned.start + idle[0], f" ({len(idle):,} such in all)")


def _check_index_width(n_owned: int, lengths: np.ndarray, pair_start: np.ndarray, comm: Communicator) -> None:
    with comm.failing_together():
        if n_owned + lengths.sum() > largest_index():
            most = n_owned + int(np.maximum.reduceat(lengths, pair_start[:-1]).sum())
            if most > largest_index():
                raise index_width_error(f"can have {most:,}")
