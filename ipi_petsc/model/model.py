"""A valid model as one rank holds it. This is what the solver sees; users see it wrapped in an ``MDP``."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ipi_petsc.kernels.rows import mark_columns, renumber_columns
from ipi_petsc.model.linalg.csr import starts_of
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.search.bisection import Bisection
from ipi_petsc.model.search.monotone import MonotoneSearch
from ipi_petsc.model.search.promise import promise_of
from ipi_petsc.model.search.strategy import FULL_SEARCH, Search
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.storage.digest import digest_of
from ipi_petsc.model.storage.store import PairFunction, PairList, PairStore
from ipi_petsc.model.transitions.csr_rows import CsrRows
from ipi_petsc.model.transitions.rows import Rows, Size
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.layout import Layout, share_of
from ipi_petsc.runtime.memory import memory_bytes

_GATHERED_PER_ENTRY, _GATHERED_PER_STATE = 24, 400  # bytes
_SHARE_FOR_GATHERING, _MOST_GATHERED = 1 / 4, 4e9


@dataclass(eq=False)
class Model:
    """``pairs`` holds the pairs, ``rows`` applies their transitions, and ``search`` finds the best actions.

    Nothing changes a model once it is made.
    """

    spec: Spec
    layout: Layout
    pairs: PairStore
    search: Search = FULL_SEARCH

    @property
    def rows(self) -> Rows:
        return self.pairs.rows

    @property
    def n_states(self) -> int:
        return self.spec.n_states

    @property
    def discount(self) -> float:
        return self.spec.discount

    @property
    def comm(self) -> Communicator:
        return self.layout.comm

    @property
    def owned(self) -> range:
        """The states that this rank holds."""
        return self.layout.owned

    @property
    def own(self) -> slice:
        """It picks this rank's part from a vector over all states."""
        return slice(self.layout.owned.start, self.layout.owned.stop)

    def size(self) -> Size:
        """Summed over the ranks, with the work of the model's own search. Collective."""
        own = self.pairs.size()
        if not self.search.is_exhaustive:
            own = own._replace(work=self.search.work(self.pairs))
        return Size(*map(int, self.comm.sum(*own)))

    def has_choices(self) -> bool:
        """Collective."""
        return self.size().pairs > self.n_states

    def signed(self, numbers: np.ndarray) -> np.ndarray:
        """A copy, turned from costs to the user's sign or back."""
        return 0.0 - numbers if self.spec.maximize else numbers + 0.0

    def fingerprint(self) -> str:
        """A hash of everything that determines V*, the same for any number of ranks. Collective."""
        digest = sum(self.comm.allgather(digest_of(self.pairs, self.layout))) % 2**64
        return f"{digest:016x} {self.spec.discount_key()} {self.spec.payoff}"

    # Models with the same states

    def with_spec(self, spec: Spec) -> "Model":
        return Model(spec, self.layout, self.pairs, self.search)

    def with_discount(self, discount: Any, rate: float | None = None) -> "Model":
        return self.with_spec(self.spec.with_discount(discount, rate))

    def with_pairs(self, pairs: PairStore) -> "Model":
        """Other valid ones, for the same states and columns. They are searched in full."""
        return Model(self.spec, self.layout, pairs)

    def with_full_search(self) -> "Model":
        return self if self.search.is_exhaustive else self.with_pairs(self.pairs)

    def with_monotone_search(self, monotone: Any) -> "Model":
        """``monotone`` is the user's keyword, which may also promise nothing."""
        promise = promise_of(monotone, self.spec.state_space, self.spec.action_space)
        if promise is None:
            return self
        search = MonotoneSearch(Bisection(self.spec, self.owned, promise.axis), self.comm, promise.action_axis)
        return Model(self.spec, self.layout, self.pairs, search)

    def restricted_to(self, policy: np.ndarray) -> "Model":
        """The policy's chain, as a model with one action in each state. Collective."""
        with self.pairs.long_pass():
            block, places = self.pairs.locate(policy)
        chain = block.chain(places)
        return self.with_pairs(chain.with_rows(dataclasses.replace(chain.rows, longest=self.rows.longest)))

    def repriced(self, function: PairFunction) -> "Model":
        """With the function's numbers as costs, unchecked and to be minimised.

        The search stays. A monotone one is still right if all the Q-values of a state change by the same amount.
        """
        spec = self.spec.changed(maximize=False, payoffs_to_choose=None)
        return Model(spec, self.layout, self.pairs.repriced(function), self.search)

    def with_own_costs(self, costs: np.ndarray) -> "Model":
        """``repriced``, for a model that lists its pairs."""
        return self.repriced(lambda _: costs)

    # Writing out and gathering

    @property
    def is_listed(self) -> bool:
        """Then ``pairs.listed`` takes neither time nor memory."""
        return isinstance(self.pairs, PairList)

    @property
    def is_written_out(self) -> bool:
        """Whether all pairs are listed, with CSR rows. Then ``written_out`` takes neither time nor memory."""
        return self.is_listed and isinstance(self.rows, CsrRows)

    def written_out(self) -> "Model":
        """With listed pairs, which may have other numbers, CSR rows and a full search; else ``TooLargeToExpand``.

        Collective.
        """
        if self.is_written_out:
            return self.with_full_search()
        with self.comm.failing_together():
            listed = self.pairs.listed()
            rows = listed.rows.written_out()
        return self.with_pairs(listed.with_rows(rows))

    def own_pairs(self, chosen: np.ndarray | None = None) -> Pairs:
        """This rank's pairs, or those with these numbers, in the user's terms. Arrays may be the model's own."""
        if chosen is None:
            pairs = self.pairs.listed().to_pairs()
        else:
            block, places = self.pairs.locate(chosen)
            pairs = block.to_pairs(places)
        pairs.payoffs = self.signed(pairs.payoffs)
        if self.comm.size > 1:
            pairs.states = pairs.states + np.int32(self.owned.start)
            pairs.columns = self.layout.states_of_columns()[pairs.columns]
        return pairs

    def all_pairs(self, chosen: np.ndarray | None = None, only_at_root: bool = False) -> Pairs:
        """``own_pairs`` of all ranks, joined. Collective."""
        comm = self.comm
        with comm.failing_together():
            own = self.own_pairs(chosen)
        if comm.size == 1:
            return own
        parts = own.arrays() | {"row_start": own.csr.lengths()}
        if own.product is None and comm.any(len(own.row_of)):
            rows_before = sum(comm.allgather(own.csr.n_rows)[: comm.rank])
            parts["row_of"] = own.row_of + np.int32(rows_before)
        whole = {name: comm.concatenate(part, only_at_root) for name, part in parts.items()}
        return Pairs(**whole | {"row_start": starts_of(whole["row_start"])}, product=own.product)

    def whole(self) -> PairList:
        """The pairs of all ranks, written out, on every rank, for the searches of the graph. Collective."""
        model = self.written_out()
        if self.comm.size == 1:
            return model.pairs.listed()
        return model._as_one_list(model.all_pairs())

    def at_root(self, chosen: np.ndarray | None = None) -> "Model | None":
        """The model, or its chosen pairs, as one process would hold it. Only rank 0 gets it. Collective."""
        model = self.written_out()
        pairs = model.all_pairs(chosen, only_at_root=True)
        if self.comm.rank:
            return None
        layout = all_states_local(Communicator(), self.n_states, range(self.n_states))
        return Model(self.spec, layout, model._as_one_list(pairs))

    def _as_one_list(self, pairs: Pairs) -> PairList:
        pairs.payoffs = self.signed(pairs.payoffs)
        return self.pairs.listed().holding(pairs, self.n_states)

    def can_gather(self, entries: int) -> bool:
        """Whether rank 0 can easily be sent pairs with so many entries, and hold the vectors of a solve. Collective."""
        needed = _GATHERED_PER_ENTRY * entries + _GATHERED_PER_STATE * self.n_states
        room = min(_SHARE_FOR_GATHERING * memory_bytes(), _MOST_GATHERED)
        return self.is_written_out and not self.comm.any(needed > room)


def shared_out(whole: PairList, comm: Communicator, discount: float, can_end: bool = True) -> Model:
    """A model of costs that a criterion has derived. Every rank has all of it, and keeps a share.

    With ``can_end``, its last state is the one in which the process has ended.
    """
    n = whole.n_states
    spec = Spec(n, 1, 0.0, can_end=can_end).changed(discount=discount)
    if comm.size == 1:
        return Model(spec, all_states_local(comm, n, range(n)), whole)
    owned = share_of(comm, n, whole.csr_rows.work_of_states(whole.pair_start))
    own = whole.to_pairs(np.arange(whole.pair_start[owned.start], whole.pair_start[owned.stop]))
    own = dataclasses.replace(own, states=own.states - owned.start)
    layout = localised(comm, n, owned, own.columns.view(np.uint32))
    return Model(spec, layout, whole.holding(own, len(owned), layout.offset))


def localised(comm: Communicator, n_states: int, owned: range, columns: np.ndarray) -> Layout:
    """Find the ghosts, and renumber ``columns`` in place from states to this rank's columns."""
    if comm.size == 1:
        return Layout(comm, n_states, owned, np.zeros(0, np.int32))
    reached = np.zeros(n_states, np.bool_)
    mark_columns(columns, reached)
    reached[owned.start : owned.stop] = False
    ghosts = np.flatnonzero(reached).astype(np.int32)
    reached[owned.start : owned.stop] = True
    renumber_columns(columns, np.cumsum(reached, dtype=np.int32) - 1)
    return Layout(comm, n_states, owned, ghosts)


def all_states_local(comm: Communicator, n_states: int, owned: range) -> Layout:
    """For a model whose rows are not known beforehand. Every other rank's state is a ghost, so columns are states."""
    others = np.concatenate([np.arange(owned.start), np.arange(owned.stop, n_states)])
    return Layout(comm, n_states, owned, others.astype(np.int32))
