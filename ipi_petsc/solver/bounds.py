"""Proven bounds on the error of each state, under a discount.

A vector e with T(V + e) ≤ V + e and T(V - e) ≥ V - e proves |V - V*| ≤ e. Both hold if e ≥ r + γPe for every pair,
where r is minus the pair's advantage, and for the greedy pair its modulus. The least such e is the value of the same
model with the rewards r. So the solver finds a candidate, and only the check of that inequality has to be trusted.
"""

import math
from typing import Any

import numpy as np

from ipi_petsc.kernels import bellman
from ipi_petsc.kernels.rows import EPS, SMALLEST_NORMAL
from ipi_petsc.model.mdp import MDP
from ipi_petsc.solver.blocks import iterate_at
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.scales import scales_of_all, working_sizes
from ipi_petsc.solver.outer.tolerance import Tolerance, leak_of, noise_of
from ipi_petsc.solver.run import Run

_CANDIDATE_RTOL = 1e-4
_MOST_CANDIDATES = 6
_FIRST_MARGIN = 0.1  # of the greedy pair's reward
_MARGIN = 4  # times the gap that a candidate may have
_NEGLIGIBLE = EPS  # of a state's size: a smaller bound would only cost digits
_LONG_HORIZON = 1e-7


def discounted_bounds(mdp: MDP, value: Any) -> np.ndarray:
    """For this rank's states, given a user's V. Collective."""
    with iterate_at(mdp, value) as iterate:
        iterate.improve_policy()
        return proven_bounds(iterate)


def relative_error_bound(mdp: MDP, value: Any, unless_below: float) -> float | None:
    """The largest share of its state's scale by which a value can be wrong. Collective.

    None, and no work, if the bound for all states together shows that it is less than ``unless_below``.
    """
    with iterate_at(mdp, value) as iterate:
        iterate.improve_policy()
        sizes = scales_of_all(iterate, working_sizes(iterate))[0]
        if iterate.error_bound() <= unless_below * sizes.least / 2:
            return None
        return mdp.comm.max(np.max(2 * proven_bounds(iterate) / sizes.of_states, initial=0.0))[0]


def proven_bounds(iterate: Iterate) -> np.ndarray:
    """For this rank's states, after a greedy step."""
    mdp, uniform = iterate.mdp, np.full(len(iterate.value), iterate.error_bound())
    if not iterate.magnitude + iterate.residual < 1e280 or not iterate.error_bound() < 1e290:
        return np.where(np.isnan(uniform), np.inf, uniform)
    run, rounding, correction = Run.unseen(mdp), np.empty(len(mdp.rows.costs)), np.zeros_like(uniform)
    costs = iterate.advantages(rounding)
    if 1 - mdp.discount < _LONG_HORIZON:
        # The gaps that rounding V leaves would add up to much more than its error. So find that error first.
        correction = run.helper().stage(mdp.with_own_costs(costs), Tolerance(None, None), None).value
        with iterate_at(mdp.with_own_costs(costs), correction) as finer:
            earlier_rounding = rounding.copy()
            costs = finer.advantages(rounding)
            rounding += earlier_rounding
    greedy = np.empty_like(iterate.policy)
    bellman.cheapest_pairs(mdp.rows.pair_start, costs, greedy)
    least = _NEGLIGIBLE * (1 - mdp.discount) * scales_of_all(iterate, working_sizes(iterate))[0].of_states
    # The solver minimises, so these are -r, and its answer is -e.
    costs[greedy] = -np.maximum(np.abs(costs[greedy]), least)
    costs -= rounding * (1 + 8 * EPS) + 2 * EPS * np.abs(costs)
    floor = _proven_floor(mdp.with_own_costs(costs), greedy, run)
    return uniform if floor is None else np.fmin(uniform, (np.abs(correction) - floor) * (1 + 2 * EPS))


def _proven_floor(mdp: MDP, greedy: np.ndarray, run: Run) -> np.ndarray | None:
    """This rank's part of a vector L ≤ TL, checked with rounding allowed for, so that L ≤ V*; or None."""
    counts, rounding, candidate = np.diff(mdp.rows.pair_start), np.empty(len(mdp.rows.costs)), None
    lowered = mdp.rows.costs + np.repeat(_FIRST_MARGIN * mdp.rows.costs[greedy], counts)
    tolerance = Tolerance(None, _CANDIDATE_RTOL)
    for _ in range(_MOST_CANDIDATES):
        outcome = run.helper().stage(mdp.with_own_costs(lowered), tolerance, candidate)
        candidate = outcome.value
        if not math.isfinite(outcome.residual):
            return None
        with iterate_at(mdp, candidate) as iterate:
            if not mdp.comm.max(not (iterate.advantages(rounding) >= rounding).all())[0]:
                return candidate
            iterate.improve_policy()
            share = max(_CANDIDATE_RTOL * leak_of(mdp), noise_of(iterate))
            sizes = working_sizes(iterate).of_states
            lowered -= np.repeat(_MARGIN * np.maximum(share * sizes, SMALLEST_NORMAL * (sizes > 0)), counts)
    return None
