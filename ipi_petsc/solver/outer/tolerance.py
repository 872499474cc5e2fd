"""When V is accurate enough, state by state. The manual's page on accuracy has the argument."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ipi_petsc.kernels.rows import EPS, SMALLEST_NORMAL
from ipi_petsc.kernels.scales import judge_gaps
from ipi_petsc.model.mdp import MDP
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.scales import Sizes, base_sizes, scales_of_all, working_sizes

DEFAULT_RTOL = 1e-10
PROMISE = 1000  # a value is right to this many times rtol of its state's scale
# The graph of a policy that keeps changing is searched only every so many steps.
_SEARCH_EVERY = 8
UNDISCOUNTED_LEAK = 2e-5
_ROUNDINGS = 4


@dataclass(slots=True)
class Assessment:
    """A state is *settled* if its gap TV - V is within its tolerance, or within the rounding of its own terms."""

    converged: bool
    rhs: np.ndarray  # the gap, without the entries of settled states that would drown those of the others
    excess: float  # the ∞-norm of ``rhs``
    unsettled: int
    over_noise: float  # the largest ratio of an unsettled state's gap to its rounding
    strictest: float  # a residual that would settle every state
    loosest: float  # no settled state has a larger one
    needs_digits: bool = False  # all are settled, but some only by a rounding that is too coarse
    to_clear: np.ndarray | None = None  # all are settled but these, which are worth exactly 0 under the policy


class Tolerance:
    """``atol`` bounds ‖TV - V‖∞, and ``rtol`` each state's gap by its own terms. Either will do."""

    has_margins = False

    def __init__(self, atol: float | None, rtol: float | None) -> None:
        self.atol = atol
        self.units: np.ndarray | None = None  # of the own states, if an assessment's numbers are counted in such
        self.rtol = DEFAULT_RTOL if atol is None and rtol is None else rtol

    def settle_if_all_is_free(self, iterate: Iterate) -> None:
        """V* is 0 exactly when every state's least cost is, and no other start would reach that in relative terms."""
        if self.rtol is not None and not iterate.comm.max(iterate.cheapest_costs().any())[0]:
            iterate.value[:] = 0.0

    def of_part(self, members: np.ndarray) -> "Tolerance":
        """For the model of these states and an end."""
        return self

    def assess(self, iterate: Iterate, step: int = 0) -> Assessment:
        """Judge the iterate after a greedy step. Collective."""
        if not math.isfinite(iterate.residual):
            return Assessment(False, iterate.gap, math.inf, iterate.mdp.n_states, math.inf, 0.0, 0.0)
        return self._assess(iterate, step)

    def _assess(self, iterate: Iterate, step: int) -> Assessment:
        if self.rtol is None:
            return self._by_atol(iterate, self.atol or 0.0)
        state = self._by_rtol(iterate, self.rtol, step)
        if self.atol is None:
            return state
        meets_atol = iterate.base is None and iterate.residual <= self.atol
        strictest, loosest = max(state.strictest, self.atol), max(state.loosest, self.atol)
        return replace(state, converged=state.converged or meets_atol, strictest=strictest, loosest=loosest)

    def _by_atol(self, iterate: Iterate, atol: float) -> Assessment:
        residual, noise = iterate.residual, noise_of(iterate) * (2 * iterate.magnitude + iterate.residual)
        state = Assessment(residual <= atol, iterate.gap, residual, 0, residual / noise if noise else 0.0, atol, atol)
        if state.converged or atol >= noise:
            return state
        sizes = working_sizes(iterate, noise_of(iterate))
        beyond_noise = _judged(iterate, sizes, 0.0, atol, sizes)
        # Where only noise is left and the user wants less, the steps may try.
        return replace(
            beyond_noise if beyond_noise.unsettled else state,
            over_noise=beyond_noise.over_noise,
            strictest=atol,
            loosest=atol,
        )

    def _by_rtol(self, iterate: Iterate, rtol: float, step: int) -> Assessment:
        leak, noise = leak_of(iterate.mdp), noise_of(iterate)
        working = working_sizes(iterate, max(rtol * leak, noise))
        sizes = working if iterate.base is None else base_sizes(iterate, iterate.base)
        # Gaps within this share of their sizes keep the promise, however far a small value is from a large cost.
        spread = math.log(sizes.greatest) - math.log(sizes.least) if sizes.greatest else 0.0
        enough = PROMISE * rtol * leak / (2 * (1 + spread - math.log(leak)))
        share = min(rtol * leak / 2 if iterate.base is None else rtol, enough)
        state = _judged(iterate, sizes, share, SMALLEST_NORMAL, working)

        if state.unsettled and step and (not iterate.changes or step % _SEARCH_EVERY == _SEARCH_EVERY - 1):
            is_open = np.abs(iterate.gap) > np.maximum(share * sizes.of_states, noise * working.of_states)
            # A state that pays nothing can have terms that shrink along with its gap, for ever.
            if not iterate.comm.max(iterate.mdp.rows.costs[iterate.policy[is_open]].any())[0]:
                sizes, is_free = scales_of_all(iterate, sizes)
                # So little must be left in a free state that clearing it does not unsettle the others.
                sizes.of_states[is_free] *= leak / 8
                state = _judged(iterate, sizes, share, SMALLEST_NORMAL, working)
                to_clear = is_free & (iterate.whole_value() != 0)
                if not state.unsettled and iterate.comm.max(to_clear.any())[0]:
                    return replace(state, to_clear=to_clear)
        if state.unsettled:
            return state
        if iterate.mdp.discount == 1:
            is_coarse = False
        elif iterate.base is None:
            is_coarse = noise > enough and sizes.greatest > 0
        else:
            level = np.maximum(enough * sizes.of_states, SMALLEST_NORMAL)
            is_coarse = bool(iterate.comm.max((noise * working.of_states > level).any())[0])
        needs_digits = is_coarse or (rtol < EPS and sizes.greatest > 0)
        state.converged, state.needs_digits = not needs_digits, needs_digits
        return state


class Allowances(Tolerance):
    """Each own state may keep a gap of its own, or a few roundings of its terms.

    ``are_units`` counts each gap in its allowance, so that one inner solve serves states of all sizes.
    """

    has_margins = True

    def __init__(self, allowed: np.ndarray, are_units: bool = False) -> None:
        super().__init__(0.0, None)
        self._allowed, self.units = allowed, allowed if are_units else None

    def of_part(self, members: np.ndarray) -> Tolerance:
        return Allowances(np.append(self._allowed[members], self._allowed[members].min()), self.units is not None)

    def _assess(self, iterate: Iterate, step: int) -> Assessment:
        noise, units = noise_of(iterate), 1.0 if self.units is None else self.units
        with np.errstate(over="ignore"):
            gaps, working = iterate.gap / units, working_sizes(iterate, _ROUNDINGS * noise).of_states / units
        allowed = np.maximum(self._allowed / units, _ROUNDINGS * noise * working)
        *extremes, count = judge_gaps(gaps, allowed, 1.0, SMALLEST_NORMAL, working, noise)
        (excess, over_noise, negated_strictest), (unsettled,) = iterate.comm.max_and_sum(extremes, (count,))
        rhs, strictest = np.where(np.abs(gaps) > excess, 0.0, iterate.gap), -negated_strictest
        return Assessment(not unsettled, rhs, excess, int(unsettled), over_noise, strictest, strictest)


def leak_of(mdp: MDP) -> float:
    """1 - γ. Undiscounted, a stand-in that asks for all the digits; a proof then checks the answer."""
    return 1 - mdp.discount or UNDISCOUNTED_LEAK


def noise_of(iterate: Iterate) -> float:
    """What rounding is expected to leave of a gap, as a share of its terms."""
    return (2 + math.sqrt(iterate.rows.longest_row) / 2) * EPS


def _judged(iterate: Iterate, sizes: Sizes, share: float, least: float, working: Sizes) -> Assessment:
    noise, gap = noise_of(iterate), iterate.gap
    *extremes, count = judge_gaps(gap, sizes.of_states, share, least, working.of_states, noise)
    (excess, over_noise, negated_strictest), counts = iterate.comm.max_and_sum(extremes, (count,))
    unsettled = int(counts[0])
    rhs = np.where(np.abs(gap) > excess, 0.0, gap) if excess < iterate.residual and unsettled else gap
    loosest = max(share * sizes.greatest, noise * working.greatest, least)
    return Assessment(False, rhs, excess, unsettled, over_noise, min(-negated_strictest, loosest), loosest)
