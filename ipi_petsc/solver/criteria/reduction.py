"""A problem whose graph has been settled, as a model that the outer loop solves.

Undiscounted, that model has one fixed point: some policy ends, and every policy that does not costs without bound.
"""

import dataclasses

import numpy as np

from ipi_petsc.graph.end_components import EndComponents
from ipi_petsc.graph.reach import Graph
from ipi_petsc.model.mdp import MDP
from ipi_petsc.model.quotient import END, STOP, quotient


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
    """Each rank holds the whole of the maps, and its share of the model. All methods are collective."""

    def __init__(self, problem: Problem, like: MDP) -> None:
        self.problem, self._comm = problem, like.comm
        graph, merged, n = problem.graph, problem.merged, problem.graph.n_states
        self._members = np.flatnonzero(merged.labels >= 0) if merged else np.zeros(0, np.int64)
        is_first, kept = problem.is_open.copy(), problem.allowed & graph.pairs_of(problem.is_open)
        firsts = np.zeros(0, np.int64)
        if merged and merged.number:
            firsts = self._members[np.unique(merged.labels[self._members], return_index=True)[1]]
            is_first[self._members], is_first[firsts] = False, True
            kept &= ~merged.inside
        self._firsts = np.flatnonzero(is_first)
        self._end = len(self._firsts)
        self._new_of = np.full(n, self._end, np.int32)
        self._new_of[self._firsts] = np.arange(self._end)
        if merged and merged.number:
            self._new_of[self._members] = self._new_of[firsts][merged.labels[self._members]]

        pairs, stops = np.flatnonzero(kept), firsts[: 0 if problem.stop_costs is None else None]
        owners = np.concatenate([self._new_of[graph.state_of[pairs]], self._new_of[stops], [self._end]])
        self._pairs = np.concatenate([pairs, np.full(len(stops), STOP), [END]])
        if len(firsts):
            order = np.argsort(owners, kind="stable")
            owners, self._pairs = owners[order], self._pairs[order]
        finite = np.where(np.isfinite(problem.known), problem.known, 0.0)
        rows = dataclasses.replace(graph.rows, costs=problem.costs)
        rows = quotient(rows, problem.discount, self._new_of, self._pairs, owners, finite)
        if merged and problem.stop_costs is not None:
            stopping = np.flatnonzero(self._pairs == STOP)
            rows.costs[stopping] = problem.stop_costs[merged.labels[self._firsts[owners[stopping]]]]
        self.model = MDP.of_whole_rows(rows, like, problem.discount)
        owned = self.model.owned_states
        self._own, self._first_pair = slice(owned.start, owned.stop), rows.pair_start[owned.start]
        self.proper = None
        if problem.depths is not None:
            self.proper = self._proper_policy(problem.depths, owners)[self._own] - self._first_pair

    def _proper_policy(self, depths: np.ndarray, owners: np.ndarray) -> np.ndarray:
        problem, descent = self.problem, np.full(len(depths), -1)
        problem.graph.descend(depths, problem.allowed, descent)
        # A merged component leaves by its lowest member.
        leaders, members = self._firsts.copy(), self._members[np.argsort(-depths[self._members].astype(np.int64))]
        leaders[self._new_of[members]] = members
        wanted = np.append(np.where(depths[leaders] == 0, STOP, descent[leaders]), END)
        return np.flatnonzero(self._pairs == wanted[owners])

    def lower(self, value: np.ndarray) -> np.ndarray:
        """From a whole vector over the model's states to this rank's part of the reduced one."""
        return np.append(value[self._firsts], 0.0)[self._own]

    def spread(self, own: np.ndarray, elsewhere: np.ndarray | float) -> np.ndarray:
        """The other way."""
        return np.where(self.problem.is_open, self._comm.concatenate(own)[self._new_of], elsewhere)

    def lift(self, own_value: np.ndarray, own_policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole value and policy. In a merged component the policy heads for the state that leaves it."""
        problem, graph, policy = self.problem, self.problem.graph, self.problem.policy.copy()
        chosen = self._pairs[self._comm.concatenate(own_policy + self._first_pair)]
        chosen = chosen[chosen >= 0]
        if problem.merged and problem.merged.number:
            leaves = np.zeros(graph.n_states, bool)
            leaves[graph.state_of[chosen]] = True
            inside = problem.merged.only(graph, problem.merged.of_pairs(graph, graph.pairs_of(leaves))).inside
            graph.descend(graph.depths(leaves, inside), inside, policy)
        policy[graph.state_of[chosen]] = chosen
        return self.spread(own_value, problem.known), policy
