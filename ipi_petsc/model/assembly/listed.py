"""Models from pairs that are all at hand, as arrays and files have them."""

import dataclasses

import numpy as np

from ipi_petsc.kernels.rows import count_pairs
from ipi_petsc.model.assembly.end_state import WithEndState
from ipi_petsc.model.assembly.pipeline import Assembly, assemble
from ipi_petsc.model.checks.costs import with_payoffs
from ipi_petsc.model.checks.row_sums import Rules
from ipi_petsc.model.linalg.csr import starts_of
from ipi_petsc.model.linalg.dense import as_stored
from ipi_petsc.model.model import Model
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.storage.source import StoredSource
from ipi_petsc.model.storage.store import PairList
from ipi_petsc.model.transitions.own_rows import OwnRows
from ipi_petsc.model.transitions.product_rows import ProductRows
from ipi_petsc.model.transitions.rows import Rows
from ipi_petsc.model.transitions.shared_rows import SharedRows
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.layout import share_of, work_of_states


def assemble_all_pairs(spec: Spec, comm: Communicator, pairs: Pairs, rules: Rules) -> Model:
    """For a model that every rank has in full: each keeps a share, balanced by work. Collective."""
    if comm.size == 1:
        return assemble_own_pairs(spec, comm, range(spec.n_states), pairs, rules)
    lengths = 1 if len(pairs.row_of) or pairs.product else pairs.lengths()
    sizes = np.where(pairs.payoffs == spec.unavailable, 0, lengths)
    owned = share_of(comm, spec.n_states, work_of_pairs(pairs.states, sizes, spec.n_states))
    own = pairs.take(np.arange(*np.searchsorted(pairs.states, [owned.start, owned.stop])))
    return assemble_own_pairs(spec, comm, owned, own, dataclasses.replace(rules, is_lent=False))


def assemble_own_pairs(spec: Spec, comm: Communicator, owned: range, pairs: Pairs, rules: Rules) -> Model:
    """From the pairs of this rank's states, ordered by state and action. It takes over their arrays. Collective."""
    shares_rows = comm.any(len(pairs.row_of))
    with comm.failing_together():
        listed = list_of(spec, owned, pairs, shares_rows)
    is_lent = rules.is_lent and listed.n_pairs == len(pairs.actions)  # else the rows that are left are a copy
    return assemble(StoredSource(spec, owned, listed), Assembly(comm, dataclasses.replace(rules, is_lent=is_lent)))


def list_of(spec: Spec, states: range, pairs: Pairs, shares_rows: bool = False) -> PairList:
    """The available ones among the pairs of these states, with checked costs. Its offset is the first state."""
    rows: Rows = OwnRows.of(pairs.csr)
    if pairs.product:
        rows = ProductRows.of(pairs.product, pairs.row_of)
    elif shares_rows:
        rows = SharedRows(pairs.csr, pairs.row_of, 0)
    pair_start = np.zeros(len(states) + 1, np.int64)
    count_pairs(as_stored(pairs.states, np.int32), states.start, pair_start)
    listed = PairList(pair_start, pairs.actions.astype(np.int32, copy=False), pairs.payoffs, rows, states.start)
    if not spec.has_dead_ends:
        return with_payoffs(spec, listed, pairs.payoffs, states.start)
    is_dead = pairs.payoffs == spec.unavailable  # these are the pairs of a model, which has no others of that kind
    listed = with_payoffs(spec, listed, np.where(is_dead, 0.0, pairs.payoffs), states.start)
    listed.costs[is_dead] = np.inf
    return listed


def work_of_pairs(states: np.ndarray, lengths: np.ndarray, n_states: int) -> np.ndarray:
    """For each state, from its pairs, which are sorted by state."""
    counts = np.bincount(states, minlength=n_states)
    longest = np.zeros(n_states)
    if len(states):
        longest[counts > 0] = np.maximum.reduceat(lengths, starts_of(counts)[:-1][counts > 0])
    return work_of_states(counts, np.bincount(states, lengths, n_states), longest)


def with_unreached_end(model: Model) -> Model:
    """With a state for "ended", so that it has the states of others that need one. It is written out. Collective."""
    pairs = model.written_out().own_pairs()
    with model.comm.failing_together():
        listed = list_of(model.spec, model.owned, pairs.take(np.arange(len(pairs.states))), bool(len(pairs.row_of)))
    source = StoredSource(model.spec, model.owned, listed)

    def never_ending(block: PairList) -> tuple[Rows, np.ndarray]:
        return block.rows, np.zeros(block.rows.matrix.n_rows)

    return assemble(WithEndState(source, model.spec.with_end(), model.comm, never_ending), Assembly(model.comm))
