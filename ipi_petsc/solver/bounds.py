"""Proven bounds on the error of each state.

A vector e with T(V + e) ≤ V + e and T(V - e) ≥ V - e proves |V - V*| ≤ e. Both hold if e ≥ r + γPe for every pair,
where r is minus the pair's advantage, and for the greedy pair its modulus. The least such e is the value of the same
model with the rewards r. So the solver finds a candidate, and only the check of that inequality has to be trusted.
"""

import time
from typing import Any

import numpy as np

from ipi_petsc.kernels import bellman
from ipi_petsc.kernels.rows import EPS, SMALLEST_NORMAL
from ipi_petsc.model.mdp import MDP
from ipi_petsc.solver.blocks import iterate_at
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.scales import scales_of_all, working_sizes
from ipi_petsc.solver.outer.tolerance import noise_of
from ipi_petsc.solver.run import run
from ipi_petsc.solver.settings import Settings

_CANDIDATE_RTOL = 1e-4
_MOST_CANDIDATES = 6
_MARGIN = 4  # times the gap that a candidate may have
_NEGLIGIBLE = EPS  # of a state's size: a smaller bound would only cost digits
_LONG_HORIZON = 1e-7


def error_bounds(mdp: MDP, value: Any) -> np.ndarray:
    """A true bound on |V - V*| for each state, for any V. It takes about as long as a solve. Collective."""
    with iterate_at(mdp, value) as iterate:
        iterate.improve_policy()
        return mdp.team.concatenate(_own_bounds(iterate))


def relative_error_bound(mdp: MDP, value: Any, unless_below: float) -> float | None:
    """The largest share of its state's scale by which a value can be wrong. Collective.

    None, and no work, if the bound for all states together shows that it is less than ``unless_below``.
    """
    with iterate_at(mdp, value) as iterate:
        iterate.improve_policy()
        sizes = scales_of_all(iterate, working_sizes(iterate))[0]
        if iterate.error_bound() <= unless_below * sizes.least / 2:
            return None
        return mdp.team.max(np.max(2 * _own_bounds(iterate) / sizes.of_states, initial=0.0))[0]


def _own_bounds(iterate: Iterate) -> np.ndarray:
    mdp, uniform = iterate.mdp, np.full(len(iterate.value), iterate.error_bound())
    if not mdp.team.max(uniform.max(initial=0.0))[0] < 1e290:
        return np.where(np.isnan(uniform), np.inf, uniform)
    sizes = scales_of_all(iterate, working_sizes(iterate))[0].of_states
    rounding = np.empty(len(mdp.rows.costs))
    costs, correction = iterate.advantages(rounding), np.zeros_like(uniform)
    if 1 - mdp.discount < _LONG_HORIZON:
        # The gaps that rounding V leaves would add up to much more than its error. So find that error first.
        correction = _solved(mdp.with_own_costs(costs), None, None)
        with iterate_at(mdp.with_own_costs(costs), correction) as finer:
            earlier_rounding = rounding.copy()
            costs = finer.advantages(rounding)
            rounding += earlier_rounding
    greedy = np.empty_like(iterate.policy)
    bellman.cheapest_pairs(mdp.rows.pair_start, costs, greedy)
    # The solver minimises, so these are -r, and its answer is -e.
    costs[greedy] = -np.maximum(np.abs(costs[greedy]), _NEGLIGIBLE * (1 - mdp.discount) * sizes)
    costs -= 2 * rounding + 2 * EPS * np.abs(costs)
    floor = proven_floor(mdp.with_own_costs(costs))
    return uniform if floor is None else np.minimum(uniform, (np.abs(correction) - floor) * (1 + 2 * EPS))


def _solved(mdp: MDP, rtol: float | None, start: np.ndarray | None) -> np.ndarray:
    keywords = {"method": "auto", "rtol": rtol, "initial_value": start, "gather": False}
    return run(mdp, Settings.of(keywords, {}), {}, time.perf_counter()).value


def proven_floor(mdp: MDP) -> np.ndarray | None:
    """This rank's part of a vector L ≤ TL, checked with rounding allowed for, so that L ≤ V*; or None."""
    lowered, candidate = mdp.rows.costs.copy(), None
    rounding = np.empty(len(lowered))
    for _ in range(_MOST_CANDIDATES):
        candidate = _solved(mdp.with_own_costs(lowered), _CANDIDATE_RTOL, candidate)
        with iterate_at(mdp, candidate) as iterate:
            if not mdp.team.max(not (iterate.advantages(rounding) >= rounding).all())[0]:
                return candidate
            iterate.improve_policy()
            share = max(_CANDIDATE_RTOL * (1 - mdp.discount), noise_of(iterate))
            margin = _MARGIN * np.maximum(share * working_sizes(iterate).of_states, SMALLEST_NORMAL)
            lowered -= np.repeat(margin, np.diff(mdp.rows.pair_start))
    return None
