"""Proven bounds on the error of each state, under a discount.

A vector e with T(V + e) ≤ V + e and T(V - e) ≥ V - e proves |V - V*| ≤ e. Both hold if e ≥ r + γPe for every pair,
where r is minus the pair's advantage, and for the greedy pair its modulus. The least such e is the value of the same
model with the rewards r. So the solver finds a candidate, and only the check of that inequality has to be trusted.
"""

import functools
import math
from contextlib import suppress

import numpy as np

from ipi_petsc.errors import TooLargeToExpand
from ipi_petsc.kernels.rows import EPS, SMALLEST_NORMAL
from ipi_petsc.model.model import Model
from ipi_petsc.model.storage.store import PairFunction, PairList
from ipi_petsc.runtime.layout import with_ghosts
from ipi_petsc.runtime.ledger import proving
from ipi_petsc.runtime.stopping import Stopped, StopRequest
from ipi_petsc.solver.outer.bellman import after_greedy_step
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.scales import scales_of_all, working_sizes
from ipi_petsc.solver.outer.tolerance import Tolerance, killing_rate_of
from ipi_petsc.solver.run import Run

_CANDIDATE_RTOL = 1e-4
_MOST_CANDIDATES = 6
_FIRST_MARGIN = 0.1  # of the greedy pair's reward
_MARGIN = 4  # times the gap that a candidate may have
_ROOM = 2.5  # times the bound for all states: the advantage from which a pair is left out
_NEGLIGIBLE = EPS  # of a state's size: a smaller bound would only cost digits
_LONG_HORIZON = 1e-7  # as 1 - γ


@proving()
def discounted_bounds(model: Model, value: np.ndarray) -> np.ndarray:
    """For this rank's states, given its part of V in costs. Collective."""
    with after_greedy_step(model, value) as iterate:
        return _bounds_over_all_pairs(iterate, StopRequest(model.comm))


@proving()
def relative_error_bound(model: Model, value: np.ndarray, unless_below: float, stop: StopRequest) -> float | None:
    """The largest share of its state's scale by which a value can be wrong. Collective.

    None, and no work, if the bound for all states together shows that it is less than ``unless_below``. None too if it
    is stopped.
    """
    with stop.deferring_signals(), suppress(Stopped), after_greedy_step(model, value) as iterate:
        sizes = scales_of_all(iterate, working_sizes(iterate))[0]
        if iterate.error_bound() <= unless_below * sizes.least / 2:
            return None
        stop.check()
        bounds = _bounds_over_all_pairs(iterate, stop)
        stop.check()
        return model.comm.max(np.max(2 * bounds / sizes.of_states, initial=0.0))[0]
    return None


def _bounds_over_all_pairs(iterate: Iterate, stop: StopRequest) -> np.ndarray:
    """They do not rely on ``monotone``, and a model that is not stored lists only the pairs that can matter.

    A pair whose advantage at V is at least twice every bound has a positive one at the optimum of the other pairs too.
    So that optimum is V*. The first guess at how much that is comes from the iterate's own greedy step.
    """
    model = iterate.model.with_full_search()
    value = iterate.value
    guess = iterate.error_bound()

    @functools.cache
    def advantages() -> PairFunction:
        return model.rows.advantages(model.discount, iterate.local, with_errors=True)

    while True:

        def can_matter(block: PairList, limit: float = _ROOM * guess) -> np.ndarray:
            found, errors = advantages()(block)
            return ~(found - errors > limit)

        try:
            listed = model.pairs.listed(can_matter)
        except TooLargeToExpand:
            with after_greedy_step(model, value, iterate.policy) as searched:
                return np.full(len(value), np.nan_to_num(searched.error_bound(), nan=np.inf, posinf=np.inf))
        has_all_pairs = listed is model.pairs
        if has_all_pairs and iterate.model.search.is_exhaustive:
            return _proven_bounds(iterate, stop)
        with after_greedy_step(model.with_pairs(listed), value) as searched:
            bounds = _proven_bounds(searched, stop)
            uniform = searched.error_bound()
        if has_all_pairs or not model.comm.any((2 * bounds > _ROOM * guess).any()):
            return bounds
        guess = max(uniform, 2 * guess)


def _proven_bounds(iterate: Iterate, stop: StopRequest) -> np.ndarray:
    model = iterate.model
    uniform = np.full(len(iterate.value), iterate.error_bound())
    if not iterate.magnitude + iterate.residual < 1e280 or not iterate.error_bound() < 1e290:  # it would overflow
        return np.where(np.isnan(uniform), np.inf, uniform)
    run = Run.unseen(model, stop)
    correction = np.zeros_like(uniform)
    advantages, errors = _advantages(model, iterate.value)
    if 1 - model.discount < _LONG_HORIZON:
        # The gaps that rounding V leaves would add up to much more than its error. So find that error first.
        shifted = model.with_own_costs(advantages)
        correction = run.helper().solve(shifted, Tolerance(None, None), None).value
        advantages, more_errors = _advantages(shifted, correction)
        errors = more_errors + errors

    # The solver minimises, so the costs are -r, and its answer is -e.
    costs = advantages
    greedy = model.pairs.listed().least_pairs(advantages)
    negligible = _NEGLIGIBLE * (1 - model.discount) * scales_of_all(iterate, working_sizes(iterate))[0].of_states
    costs[greedy] = -np.maximum(np.abs(costs[greedy]), negligible)
    costs -= errors * (1 + 8 * EPS) + 2 * EPS * np.abs(costs)
    subsolution = _proven_subsolution(model.with_own_costs(costs), greedy, run)
    return uniform if subsolution is None else np.fmin(uniform, (np.abs(correction) - subsolution) * (1 + 2 * EPS))


def _advantages(model: Model, value: np.ndarray) -> np.ndarray:
    """Two rows: g + γPV - V for each own pair, and a bound on its error."""
    local = with_ghosts(model.layout, value)
    return model.rows.advantages(model.discount, local, with_errors=True)(model.pairs.listed())


def _proven_subsolution(model: Model, greedy: np.ndarray, run: Run) -> np.ndarray | None:
    """This rank's part of a vector L ≤ TL, checked with rounding allowed for, so that L ≤ V*; or None.

    A candidate is the value of the model with its costs lowered by a margin, which grows until the check passes.
    """
    pairs = model.pairs.listed()
    tolerance = Tolerance(None, _CANDIDATE_RTOL)
    candidate = None
    lowered = pairs.costs + pairs.at_pairs(_FIRST_MARGIN * pairs.costs[greedy])
    for _ in range(_MOST_CANDIDATES):
        solved = run.helper().solve(model.with_own_costs(lowered), tolerance, candidate)
        candidate = solved.value
        if not math.isfinite(solved.residual) or run.stop.poll():
            return None
        advantages, errors = _advantages(model, candidate)
        if not model.comm.any(not (advantages >= errors).all()):
            return candidate
        with after_greedy_step(model, candidate) as iterate:
            sizes = working_sizes(iterate).of_states
        share = max(_CANDIDATE_RTOL * killing_rate_of(model), model.rows.rounding.typical)
        lowered -= pairs.at_pairs(_MARGIN * np.maximum(share * sizes, SMALLEST_NORMAL * (sizes > 0)))
    return None
