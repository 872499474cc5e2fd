"""The states that the graph has left undecided, as a model that the outer loop solves.

Undiscounted, that model has one fixed point: some policy ends, and every policy that does not costs without bound.
"""

import dataclasses

import numpy as np

from ipi_petsc.graph.end_components import EndComponents
from ipi_petsc.graph.reach import Graph
from ipi_petsc.model.derived.quotient import END, STOP, quotient
from ipi_petsc.model.model import shared_out
from ipi_petsc.model.storage.store import PairList
from ipi_petsc.runtime.communicator import Communicator


@dataclasses.dataclass
class Problem:
    """Of a whole model, in costs."""

    graph: Graph
    costs: np.ndarray
    discount: float
    is_open: np.ndarray  # the states that are left to solve
    allowed: np.ndarray  # their pairs that count; none leads to an infinite value
    known: np.ndarray  # the values of the others
    policy: np.ndarray  # and their pairs
    merged: EndComponents | None = None  # in which moving is free, so that each has one value
    stop_costs: np.ndarray | None = None  # of staying in each for ever, if that is allowed
    depths: np.ndarray | None = None  # if a policy may circle: a way to the end, from ``Graph.depths``


class Reduction:
    """The reduced ``model`` has a state for each open state or merged component, and a last one, the end.

    Each rank holds the whole of the maps between the two, and its share of the model. All methods are collective.
    """

    def __init__(self, problem: Problem, comm: Communicator) -> None:
        self.problem = problem
        self._comm = comm
        self._merged = problem.merged if problem.merged and problem.merged.number else None
        self._members = np.flatnonzero(self._merged.labels >= 0) if self._merged else np.zeros(0, np.int64)
        leaders = self._leaders_of_components()
        self._originals, self._new_of = self._number_states(leaders)
        self._pairs, owners = self._list_pairs(leaders)
        rows = self._reduced_rows(owners)
        self.model = shared_out(rows, comm, problem.discount)
        self._pairs_before = rows.pairs_before(self.model.owned.start)
        self.proper = None  # this rank's part of a policy that ends, where some do not
        if problem.depths is not None:
            self.proper = self._proper_policy(problem.depths, owners)[self.model.own] - self._pairs_before

    def _leaders_of_components(self) -> np.ndarray:
        """The first state of each, which stands for it."""
        if self._merged is None:
            return self._members
        return self._members[np.unique(self._merged.labels[self._members], return_index=True)[1]]

    def _number_states(self, leaders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The original of each new state but the end, and the new state of each original one."""
        is_kept = self.problem.is_open.copy()
        is_kept[self._members] = False
        is_kept[leaders] = True
        originals = np.flatnonzero(is_kept)
        new_of = np.full(len(is_kept), len(originals), np.int32)
        new_of[originals] = np.arange(len(originals))
        if self._merged:
            new_of[self._members] = new_of[leaders][self._merged.labels[self._members]]
        return originals, new_of

    def _list_pairs(self, leaders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The original of each new pair, or ``STOP`` or ``END``; and the new state that it belongs to."""
        problem, graph = self.problem, self.problem.graph
        is_kept = problem.allowed & graph.pairs_of(problem.is_open)
        if self._merged:
            is_kept &= ~self._merged.inside
        kept = np.flatnonzero(is_kept)
        may_stop = leaders[:0] if problem.stop_costs is None else leaders
        pairs = np.concatenate([kept, np.full(len(may_stop), STOP), [END]])
        owners = np.concatenate([self._new_of[graph.state_of[kept]], self._new_of[may_stop], [len(self._originals)]])
        if self._merged is None:  # then they are in order already
            return pairs, owners
        order = np.argsort(owners, kind="stable")
        return pairs[order], owners[order]

    def _reduced_rows(self, owners: np.ndarray) -> PairList:
        problem = self.problem
        finite = np.where(np.isfinite(problem.known), problem.known, 0.0)  # no allowed pair leads to the others
        priced = problem.graph.pairs.with_costs(problem.costs)
        rows = quotient(priced, problem.discount, self._new_of, self._pairs, owners, finite)
        if self._merged and problem.stop_costs is not None:
            stops = np.flatnonzero(self._pairs == STOP)
            rows.costs[stops] = problem.stop_costs[self._merged.labels[self._originals[owners[stops]]]]
        return rows

    def _proper_policy(self, depths: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Each new state goes towards depth 0, or stops if it is there."""
        problem = self.problem
        descent = np.full(len(depths), -1)
        problem.graph.descend(depths, problem.allowed, descent)
        # A merged component leaves from its member of least depth, which is written last.
        deepest_first = self._members[np.argsort(-depths[self._members].astype(np.int64))]
        exits = self._originals.copy()
        exits[self._new_of[deepest_first]] = deepest_first
        wanted = np.append(np.where(depths[exits] == 0, STOP, descent[exits]), END)
        return np.flatnonzero(self._pairs == wanted[owners])

    def lower(self, value: np.ndarray) -> np.ndarray:
        """From a whole vector over the model's states to this rank's part of the reduced one."""
        return np.append(value[self._originals], 0.0)[self.model.own]

    def spread(self, own: np.ndarray, elsewhere: np.ndarray | float) -> np.ndarray:
        """From this rank's part of a reduced vector to a whole one, which is ``elsewhere`` at the states not open."""
        return np.where(self.problem.is_open, self._comm.concatenate(own)[self._new_of], elsewhere)

    def lift(self, own_value: np.ndarray, own_policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole value and policy. In a merged component the policy heads for the state that leaves it."""
        problem = self.problem
        graph = self.problem.graph
        policy = self.problem.policy.copy()
        chosen = self._pairs[self._comm.concatenate(own_policy + self._pairs_before)]
        chosen = chosen[chosen >= 0]
        if self._merged:
            leaves = np.zeros(graph.n_states, bool)
            leaves[graph.state_of[chosen]] = True
            inside = self._merged.only(graph, self._merged.of_pairs(graph, graph.pairs_of(leaves))).inside
            graph.descend(graph.depths(leaves, inside), inside, policy)
        policy[graph.state_of[chosen]] = chosen
        return self.spread(own_value, problem.known), policy
