"""A valid model as one rank holds it. This is what the solver sees; users see it wrapped in an ``MDP``."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.kernels.rows import mark_columns, renumber_columns
from ipi_petsc.model.linalg.csr import starts_of
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.transitions.explicit import ExplicitRows
from ipi_petsc.model.transitions.interface import PairFunction, PairList, Transitions
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.layout import Layout, share_of
from ipi_petsc.runtime.memory import memory_bytes

_GATHERED_PER_ENTRY, _GATHERED_PER_STATE = 24, 400  # bytes
_SHARE_FOR_GATHERING, _MOST_GATHERED = 1 / 4, 4e9


class Size(NamedTuple):
    """Summed over the ranks. ``Transitions`` says what each counts."""

    pairs: int
    entries: int
    footprint: int
    work: int


@dataclass(eq=False)
class Model:
    """Nothing changes a model once it is made."""

    spec: Spec
    layout: Layout
    transitions: Transitions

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

    @property
    def pairs(self) -> PairList:
        return self.transitions.listed()

    def size(self) -> Size:
        """Collective."""
        own = self.transitions
        return Size(*map(int, self.comm.sum(own.n_pairs, own.n_entries, own.footprint, own.work)))

    def has_choices(self) -> bool:
        """Collective."""
        return self.size().pairs > self.n_states

    def signed(self, numbers: np.ndarray) -> np.ndarray:
        """A copy, turned from costs to the user's sign or back."""
        return 0.0 - numbers if self.spec.maximize else numbers + 0.0

    def _with(self, spec: Spec, transitions: Transitions) -> "Model":
        return Model(spec, self.layout, transitions)

    def with_discount(self, discount: Any, rate: float | None = None) -> "Model":
        return self._with(self.spec.with_discount(discount, rate), self.transitions)

    def with_transitions(self, transitions: Transitions) -> "Model":
        """Other valid ones, for the same states and columns."""
        return self._with(self.spec, transitions)

    def restricted_to(self, policy: np.ndarray) -> "Model":
        """The policy's chain, as a model with one action in each state."""
        return self.with_transitions(self.transitions.restricted_to(policy))

    def repriced(self, function: PairFunction) -> "Model":
        """With the function's numbers as costs, unchecked and to be minimised."""
        spec = self.spec.changed(maximize=False, payoffs_to_choose=None)
        return self._with(spec, self.transitions.repriced(function))

    def with_own_costs(self, costs: np.ndarray) -> "Model":
        """``repriced``, for a model that lists its pairs."""
        return self.repriced(lambda _: costs)

    def own_pairs(self, chosen: np.ndarray | None = None) -> Pairs:
        """This rank's pairs, or those with these numbers, in the user's terms. Arrays may be the model's own."""
        pairs = self.transitions.to_pairs(chosen)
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

    @property
    def has_graph(self) -> bool:
        """Without being expanded."""
        return isinstance(self.transitions, ExplicitRows)

    def explicit_rows(self) -> ExplicitRows:
        """This rank's transitions, written out if they are not; else ``TooLargeToExpand``. Collective."""
        if isinstance(self.transitions, ExplicitRows):
            return self.transitions
        with self.comm.failing_together():
            rows = self.transitions.listed().written_out()
        assert isinstance(rows, ExplicitRows)
        return rows

    def expanded(self) -> "Model":
        """With ``explicit_rows``, whose pairs may have other numbers. Collective."""
        return self if self.has_graph else self.with_transitions(self.explicit_rows())

    def without_promise(self) -> "Model":
        return self.with_transitions(self.transitions.without_promise())

    def whole(self) -> ExplicitRows:
        """The ``explicit_rows`` of all ranks, on every rank, for the searches of the graph. Collective."""
        rows = self.explicit_rows()
        if self.comm.size == 1:
            return rows
        pairs = self.with_transitions(rows).all_pairs()
        pairs.payoffs = self.signed(pairs.payoffs)
        return rows.holding(pairs, self.n_states)

    def at_root(self, chosen: np.ndarray | None = None) -> "Model | None":
        """The model, or its chosen pairs, as one process would hold it. Only rank 0 gets it. Collective."""
        rows, n = self.explicit_rows(), self.n_states
        pairs = self.with_transitions(rows).all_pairs(chosen, only_at_root=True)
        if self.comm.rank:
            return None
        pairs.payoffs = self.signed(pairs.payoffs)
        return Model(self.spec, all_states_local(Communicator(), n, range(n)), rows.holding(pairs, n))

    def fits_at_root(self, entries: int) -> bool:
        """Whether rank 0 can easily hold so many entries, with the vectors of a solve. Collective."""
        needed = _GATHERED_PER_ENTRY * entries + _GATHERED_PER_STATE * self.n_states
        return not self.comm.any(needed > min(_SHARE_FOR_GATHERING * memory_bytes(), _MOST_GATHERED))

    def fingerprint(self) -> str:
        """A hash of everything that determines V*, the same for any number of ranks. Collective."""
        own = self.transitions.digest(self.owned.start, self.layout.states_of_columns())
        return f"{sum(self.comm.allgather(own)) % 2**64:016x} {self.spec.discount_key()} {self.spec.payoff}"


def shared_out(whole: ExplicitRows, comm: Communicator, discount: float, can_end: bool = True) -> Model:
    """A model of costs that a criterion has derived. Every rank has all of it, and keeps a share.

    With ``can_end``, its last state is the one in which the process has ended.
    """
    n = whole.n_states
    spec = Spec(n, 1, 0.0, can_end=can_end).changed(discount=discount)
    if comm.size == 1:
        return Model(spec, localised(comm, n, range(n), whole.csr.columns), whole)
    owned = share_of(comm, n, whole.work_of_states())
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
