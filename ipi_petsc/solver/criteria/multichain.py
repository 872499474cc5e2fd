"""The average where a model has several end components, or states outside them: where to end up, and by which way.

P. Ashok, K. Chatterjee, P. Daca, J. Křetínský and T. Meggendorfer, Value iteration for long-run average reward in
Markov decision processes, CAV 2017.
"""

import dataclasses

import numpy as np

from ipi_petsc.graph.end_components import EndComponents
from ipi_petsc.graph.reach import Graph
from ipi_petsc.solver.criteria.base_value import UNDERFLOW
from ipi_petsc.solver.criteria.gains import TOO_STIFF, UNSETTLED_BIAS, Gains, gain_converged
from ipi_petsc.solver.criteria.reduced_solve import ReducedSolve
from ipi_petsc.solver.criteria.reduction import Problem, Reduction
from ipi_petsc.solver.outer.endings import Ending, early_ending
from ipi_petsc.solver.outer.tolerance import DEFAULT_RTOL, ERROR_FACTOR, Tolerance
from ipi_petsc.solver.run import Lift, Run

_SHARE_OF_RTOL = 0.1  # for each of the solves whose errors add up in a gain's bounds


class Multichain:
    """``within`` is for staying in each component. All arrays are of the whole model, and methods are collective."""

    def __init__(self, run: Run, graph: Graph, found: EndComponents, within: Gains, show: Lift) -> None:
        self._run = run
        self._graph = graph
        self._found = found
        self._within = within
        self._show = show
        self._tolerance = run.users_tolerance()
        self._finer = Tolerance(None, _SHARE_OF_RTOL * (self._tolerance.rtol or DEFAULT_RTOL))
        everywhere = np.ones(graph.n_states, bool)
        nothing = np.zeros(graph.n_states)
        self._free = Problem(graph, 0 * graph.pairs.costs, 1.0, everywhere, graph.all_pairs(), nothing, within.policy)

    def solve(self) -> Gains:
        """With bounds for each state. The best choice bounds a gain from below, and the policy's own from above."""
        within = self._within
        bias = self._within.bias
        tied = _tied(self._within)
        gain, errors, policy = self._choose(tied)
        if not within.ending.converged:
            return self._bounded(gain - errors, bias, policy, within.ending)
        ending = within.ending
        if np.isfinite(errors).all():
            bias, best_way, way_ending = self._best_way(tied, gain, errors, policy)
            if way_ending.is_cut_short:
                return self._bounded(gain - errors, bias, policy, way_ending)
            if way_ending.converged:
                gains = self._bounded(gain - errors, bias, best_way, ending)
                if gains.ending.status != "precision":
                    return gains
        # The best way has a bias too large to find, or loses a little of the gain too often. Any way must do.
        gain, errors, policy = self._choose(within.low)
        ending = Ending("converged", ending.reason.removesuffix(UNSETTLED_BIAS) + UNSETTLED_BIAS)
        return self._bounded(gain - errors, bias, policy, ending)

    def _choose(self, stop_costs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The least expected cost of the component to stay in, a bound on its error, and a policy for it."""
        graph = self._graph
        policy = self._within.policy.copy()
        if stop_costs.min() == stop_costs.max():
            graph.descend(graph.depths(self._found.labels >= 0, graph.all_pairs()), graph.all_pairs(), policy)
            return np.full(graph.n_states, stop_costs[0]), np.zeros(graph.n_states), policy
        return self._settled(dataclasses.replace(self._free, merged=self._found, stop_costs=stop_costs))

    def _settled(self, problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        reduction = Reduction(problem, self._run.model.comm)
        solved, errors = ReducedSolve(self._run.helper(), reduction, self._finer).solve()
        value, policy = reduction.lift(solved.value, solved.policy)
        return value, errors, policy

    def _best_way(
        self, tied: np.ndarray, gain: np.ndarray, errors: np.ndarray, policy: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Ending]:
        """Among the pairs that keep the gain, the least total of cost less gain until a component to stay in."""
        graph = self._graph
        found = self._found
        within = self._within
        doubt = errors + graph.pairs.rows.rounding.of_expectation * np.abs(gain)
        # A component is final if it is as good as anything that can be reached from it.
        is_left = found.of_pairs(graph, graph.pairs_of(np.append(tied, 0)[found.labels] > gain + doubt))
        finals = found.only(graph, ~is_left)
        is_final = finals.labels >= 0
        others = np.flatnonzero(~finals.inside)
        bias = np.where(is_final, within.bias, 0.0)
        states = graph.state_of[others]
        keeps_gain = finals.inside.copy()
        keeps_gain[others] = graph.pairs.csr_rows.expected(gain - doubt, others) <= (gain + doubt)[states]
        keeps_gain[policy] = True
        # The unknown is what must be added to ``bias``, which is constant on each final component.
        costs = np.zeros(graph.pairs.n_pairs)
        costs[others] = graph.pairs.costs[others] + graph.pairs.csr_rows.expected(bias, others) - (gain + bias)[states]
        depths = graph.depths(is_final, keeps_gain)
        stop_costs = np.zeros(finals.number)
        way = dataclasses.replace(
            self._free, costs=costs, allowed=keeps_gain, merged=finals, stop_costs=stop_costs, depths=depths
        )
        reduction = Reduction(way, self._run.model.comm)

        def lifted(own_value: np.ndarray, own_policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            offsets, pairs = reduction.lift(own_value, own_policy)
            return bias + offsets, np.where(is_final, within.policy, pairs)

        solved = ReducedSolve(self._run, reduction, self._tolerance, lambda *own: self._show(*lifted(*own))).solve()[0]
        return *lifted(solved.value, solved.policy), solved.ending

    def _bounded(self, low: np.ndarray, bias: np.ndarray, policy: np.ndarray, ending: Ending) -> Gains:
        """Add the policy's upper bounds, and take back a "converged" that the bounds do not bear out."""
        within, settings = self._within, self._run.settings
        low = np.fmax(low, within.low.min())
        high = np.fmin(self._ending_up(policy, within.high, 1), within.high.max())
        is_kept = self._components_kept_by(policy)
        # The graph shows where a gain of 0 is exact. It has no scale of its own, so the least other one stands in.
        low = np.where(self._may_reach(within.low < 0, self._graph.all_pairs()), low, np.maximum(low, 0.0))
        high = np.where(
            self._may_reach((within.high > 0) & is_kept, self._pairs_of(policy)), high, np.minimum(high, 0.0)
        )
        scales = np.maximum(np.maximum(low, -high), within.scales.min())
        is_paying = within.scales > UNDERFLOW
        if is_paying.any():
            scales[~self._may_reach(is_paying & is_kept, self._pairs_of(policy))] = within.scales[is_paying].min()

        def are_close(scales: np.ndarray) -> bool:
            widths = ERROR_FACTOR * (self._tolerance.rtol or 0.0) * np.maximum(scales, UNDERFLOW)
            return bool((high - low <= np.maximum(widths, 4 * (settings.atol or 0.0))).all())

        if ending.converged:
            if are_close(scales) or are_close(np.fmax(scales, self._ending_up(policy, within.scales, -1))):
                ending = gain_converged(high - low, ending.reason.endswith(UNSETTLED_BIAS))
            else:
                ending = early_ending(self._run.stop) or TOO_STIFF
        return Gains(low, high, scales, bias, policy, ending)

    def _components_kept_by(self, policy: np.ndarray) -> np.ndarray:
        """Those in which it stays. It only passes through the others, whose gains are therefore not its own."""
        return ~self._found.of_pairs(self._graph, self._graph.pairs_of(policy != self._within.policy))

    def _pairs_of(self, policy: np.ndarray) -> np.ndarray:
        return np.bincount(policy, minlength=len(self._graph.state_of)) > 0

    def _may_reach(self, components: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        if components.all() or not components.any():
            return np.full(self._graph.n_states, components[0])
        leaving = pairs & ~self._found.inside
        if not (leaving & self._graph.pairs_of(self._found.labels >= 0)).any():
            pairs = leaving  # most of the model need not be searched
        return self._graph.may_reach(self._found.states(components), pairs)

    def _ending_up(self, policy: np.ndarray, numbers: np.ndarray, side: int) -> np.ndarray:
        """A bound, from above or below, on the expected number of the component in which the policy stays."""
        graph, found = self._graph, self._found
        if numbers.min() == numbers.max():
            return np.full(graph.n_states, numbers[0])
        stays = found.states(self._components_kept_by(policy))
        is_chosen = self._pairs_of(policy)
        known = np.where(stays, numbers[found.labels], 0.0)
        value, errors, _ = self._settled(
            dataclasses.replace(self._free, is_open=~stays, allowed=is_chosen, known=known)
        )
        return value + side * errors


def _tied(gains: Gains) -> np.ndarray:
    """One lower bound for all the components whose bounds overlap, so that they count as equally good."""
    order = np.argsort(gains.low)
    low = gains.low[order]
    high = np.maximum.accumulate(gains.high[order])
    firsts = np.flatnonzero(np.append(True, low[1:] > high[:-1]))
    tied = np.empty(len(order))
    tied[order] = np.repeat(low[firsts], np.diff(np.append(firsts, len(order))))
    return tied
