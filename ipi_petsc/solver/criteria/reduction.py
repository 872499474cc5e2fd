"""A problem whose graph has been settled, as a model that the outer loop solves.

Undiscounted, that model has one fixed point: some policy ends, and every policy that does not costs without bound.
"""

import dataclasses
from contextlib import closing

import numpy as np

from ipi_petsc.graph.end_components import EndComponents
from ipi_petsc.graph.reach import Graph
from ipi_petsc.model.mdp import MDP
from ipi_petsc.model.quotient import END, STOP, quotient
from ipi_petsc.solver.bounds import proven_bounds
from ipi_petsc.solver.criteria.answer import Answer
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.referee import Ending, early_ending
from ipi_petsc.solver.outer.scales import scales_of_all, working_sizes
from ipi_petsc.solver.outer.tolerance import PROMISE, Tolerance
from ipi_petsc.solver.run import Lift, Outcome, Run

_UNDERFLOW = 1e-290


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
    ranks: np.ndarray | None = None  # if a policy may circle: a way to the end, from ``Graph.ranks``


class Reduction:
    """Each rank holds the whole of the maps, and its share of the model. All methods are collective."""

    def __init__(self, problem: Problem, like: MDP) -> None:
        self._problem, self._team = problem, like.team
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
        if problem.ranks is not None:
            self.proper = self._proper_policy(problem.ranks, owners)[self._own] - self._first_pair

    def _proper_policy(self, ranks: np.ndarray, owners: np.ndarray) -> np.ndarray:
        problem, descent = self._problem, np.full(len(ranks), -1)
        problem.graph.descend(ranks, problem.allowed, descent)
        # A merged component leaves by its lowest member.
        leaders, members = self._firsts.copy(), self._members[np.argsort(-ranks[self._members].astype(np.int64))]
        leaders[self._new_of[members]] = members
        wanted = np.append(np.where(ranks[leaders] == 0, STOP, descent[leaders]), END)
        return np.flatnonzero(self._pairs == wanted[owners])

    def lower(self, value: np.ndarray) -> np.ndarray:
        """From a whole vector over the model's states to this rank's part of the reduced one."""
        return np.append(value[self._firsts], 0.0)[self._own]

    def spread(self, own: np.ndarray, elsewhere: np.ndarray | float) -> np.ndarray:
        """The other way."""
        return np.where(self._problem.is_open, self._team.concatenate(own)[self._new_of], elsewhere)

    def lift(self, own_value: np.ndarray, own_policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole value and policy. In a merged component the policy heads for the state that leaves it."""
        problem, graph, policy = self._problem, self._problem.graph, self._problem.policy.copy()
        chosen = self._pairs[self._team.concatenate(own_policy + self._first_pair)]
        chosen = chosen[chosen >= 0]
        if problem.merged and problem.merged.number:
            leaves = np.zeros(graph.n_states, bool)
            leaves[graph.state_of[chosen]] = True
            graph.descend(graph.ranks(leaves, problem.merged.inside), problem.merged.inside, policy)
        policy[graph.state_of[chosen]] = chosen
        return self.spread(own_value, problem.known), policy

    def solve(self, run: Run, start: np.ndarray | None, lift: Lift | None) -> Outcome:
        tolerance = Tolerance(run.settings.atol, run.settings.rtol)
        return run.stage(self.model, tolerance, None if start is None else self.lower(start), lift, self.proper)

    def prove(self, run: Run, outcome: Outcome) -> np.ndarray:
        """Bound the error of each state, and take back a "converged" that the bounds do not bear out."""
        if self.model.discount < 1:
            return self.spread(np.full(len(outcome.value), outcome.error_bound), 0.0)
        if outcome.ending.status in ("interrupted", "time_limit", "diverged"):
            return np.where(self._problem.is_open, np.inf, 0.0)
        with closing(Iterate(self.model, skipping=False)) as iterate:
            iterate.value[:], iterate.policy[:], iterate.proper_policy = outcome.value, outcome.policy, self.proper
            iterate.apply_policy()
            bounds = proven_bounds(iterate, run)
            bounds[np.arange(self._own.start, self._own.stop) == self._end] = 0.0
            rtol, atol = Tolerance(run.settings.atol, run.settings.rtol).rtol, run.settings.atol
            is_proved = not self._team.max(not np.isfinite(bounds).all())[0]
            is_proved &= atol is not None and outcome.residual <= atol
            if outcome.converged and not is_proved and not _are_small(iterate, bounds, PROMISE * (rtol or 0.0), run):
                reason = "double precision cannot settle this model: too many steps are expected before it ends"
                outcome.ending = early_ending(run.stop, False) or Ending(
                    "precision", f"{reason}; error_bound still holds"
                )
        return self.spread(bounds, 0.0)


def _are_small(iterate: Iterate, bounds: np.ndarray, share: float, run: Run) -> bool:
    """Whether they are within that share of each state's scale. Lower bounds on the scales are tried first."""

    def fit(scales: np.ndarray) -> bool:
        return not iterate.team.max(not (bounds <= np.maximum(share * scales, _UNDERFLOW)).all())[0]

    sizes = working_sizes(iterate)
    if fit(sizes.of_states / 2) or fit((raised := scales_of_all(iterate, sizes)[0].of_states) / 2):
        return True
    if iterate.team.max(not np.isfinite(bounds).all())[0]:
        return False
    chain = iterate.mdp.restricted_to(iterate.policy)
    chain = chain.with_own_costs(np.abs(chain.rows.costs))
    return fit(np.maximum(run.helper().stage(chain, Tolerance(None, None), None).value, raised / 2))


def answer_of(run: Run, problem: Problem, maximize: bool, shift: np.ndarray | float = 0.0) -> Answer:
    """Solve a problem whose values, plus ``shift``, are the user's, or their negatives if they are to be maximised."""
    mdp, reduction, start = run.mdp, Reduction(problem, run.mdp), run.start()
    own, sign = slice(mdp.owned_states.start, mdp.owned_states.stop), -1.0 if maximize else 1.0

    def shown(own_value: np.ndarray, own_policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, policy = reduction.lift(own_value, own_policy)
        return 0.0 + sign * (value + shift)[own], problem.graph.rows.actions[policy[own]].astype(np.int64)

    outcome = reduction.solve(run, None if start is None else sign * mdp.team.concatenate(start) - shift, shown)
    bounds = reduction.prove(run, outcome)
    value, policy = shown(outcome.value, outcome.policy)
    return Answer(value, policy, outcome.ending, outcome.residual, float(bounds.max()), outcome.atol, bounds[own])
