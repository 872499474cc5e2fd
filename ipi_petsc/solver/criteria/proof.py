"""Proven bounds on the optimal value of a reduced, undiscounted model.

A *subsolution* is a vector L with L ≤ TL, under which no pair has a negative advantage. It is below the value of every
policy that ends, so L ≤ V*. For an upper bound, take one such policy and negate its costs: minus a subsolution of that
chain is above the policy's value, and so above V*.

The solver finds candidates, with a margin in each state, and only the check of the advantages has to be trusted. To
guess a bound and then verify it is the idea of A. Hartmanns and B. L. Kaminski, Optimistic value iteration, CAV 2020.
"""

from typing import NamedTuple

import numpy as np

from ipi_petsc.kernels.rows import EPS
from ipi_petsc.model.model import Model
from ipi_petsc.solver.criteria.base_value import LEAST_MARGIN, BaseValue, correction, greatest_share
from ipi_petsc.solver.criteria.plateaus import Plateaus
from ipi_petsc.solver.run import Run

_MOST_CANDIDATES = 6
_USUAL_MARGIN = 32 * EPS  # more than the gaps, so that the search need not tell tied actions apart
_USUAL_KILLING_RATE = 1e-8  # a process that lasts much longer is not proved by one subsolution anyway
_SMALL_SHARE = 1e-9
_HEADWAY = 0.1  # a candidate must leave at most this share of the last one's worst fault


class Claim(NamedTuple):
    """What is to be proved: this rank's part of a value, and of a policy that ends."""

    model: Model
    value: np.ndarray
    policy: np.ndarray
    scales: np.ndarray
    may_circle: bool  # some other policy never ends


class Effort(NamedTuple):
    """How to search for a subsolution."""

    margin: float  # as a share of each state's scale; the bound is about that times the steps
    killing_rate: float
    farthest: float = np.inf  # a candidate that is further from the value, as such a share, is given up


def radii(run: Run, claim: Claim, may_search: bool) -> np.ndarray | None:
    """Bounds on |V - V*| from one subsolution. Collective.

    It is that of the model whose costs are the advantages, with those of the policy's pairs made negative.
    """
    found = BaseValue(claim.model, claim.value).advantages().of_all_pairs()
    costs = found.values
    costs[claim.policy] = -np.abs(costs[claim.policy])
    costs -= found.errors
    # Where every step pays, a small share of |V| is such a subsolution already.
    share = 2 * greatest_share(claim.model, np.minimum(costs, 0), np.abs(claim.model.pairs.listed().costs))
    if share >= _SMALL_SHARE and not may_search:
        return None
    start = -(share if share < _SMALL_SHARE else 0.0) * np.abs(claim.value)
    doubled = claim._replace(model=claim.model.with_own_costs(costs), value=start)
    subsolution = _subsolution(run, doubled, Effort(_USUAL_MARGIN, _USUAL_KILLING_RATE))
    return None if subsolution is None else -subsolution.value * (1 + 2 * EPS)


def upper_bounds(run: Run, claim: Claim, effort: Effort) -> np.ndarray | None:
    """Bounds from above on the policy's value less V. Collective."""
    chain = claim.model.restricted_to(claim.policy).repriced(lambda block: -block.costs)
    negated = Claim(chain, -claim.value, np.arange(len(claim.value)), claim.scales, False)
    subsolution = _subsolution(run, negated, effort)
    return None if subsolution is None else -subsolution.minus(negated.value)


def lower_bounds(run: Run, claim: Claim, effort: Effort, plateaus: Plateaus | None = None) -> np.ndarray | None:
    """Bounds from below on V* - V, constant on each of the ``plateaus``. Collective."""
    if plateaus is None:
        subsolution = _subsolution(run, claim, effort)
        return None if subsolution is None else subsolution.minus(claim.value)
    model = plateaus.model
    value = plateaus.lower(claim.value)
    scales = plateaus.lower(claim.scales)
    policy = BaseValue(model, value).advantages().greedy_policy()
    subsolution = _subsolution(run, Claim(model, value, policy, scales, False), effort)
    return (
        None
        if subsolution is None
        else (plateaus.spread(value) - claim.value) + plateaus.spread(subsolution.minus(value))
    )


def _subsolution(run: Run, claim: Claim, effort: Effort) -> BaseValue | None:
    """A subsolution near the claim's value, whose policy is only where the search starts."""
    model = claim.model
    policy = claim.policy
    base = BaseValue(claim.model, claim.value)
    worst = np.inf
    margins = np.maximum(effort.margin * claim.scales, LEAST_MARGIN)
    for _ in range(_MOST_CANDIDATES):
        found = base.advantages().of_all_pairs()
        slack = found.values - found.errors
        if not model.comm.any(not (slack >= 0).all()):
            return base
        tightest = model.pairs.listed().least_pairs(slack)
        before = worst
        worst = greatest_share(model, np.minimum(slack[tightest], 0), claim.scales)
        moved = greatest_share(model, base.minus(claim.value), claim.scales)
        if not (worst < _HEADWAY * before and moved <= effort.farthest) or run.stop.poll():
            return None
        # The next check will round afresh, so there must be room for both errors.
        lowered = model.with_own_costs(slack - 2 * found.errors - model.pairs.listed().at_pairs(margins))
        proper = claim.policy if claim.may_circle else None
        solved = correction(run.helper(), lowered, margins / 2, effort.killing_rate, policy, proper=proper)
        if not solved.ending.ran_its_course:
            return None
        base.add(solved.value)
        policy = solved.policy
    return None
