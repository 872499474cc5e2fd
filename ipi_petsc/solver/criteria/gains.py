"""The least average cost within classes of states that communicate, by a sequence of discounted solves.

The average-cost optimality equation is gain + h = min(g + Ph), where h is the bias (M. L. Puterman, Markov Decision
Processes, Wiley, 1994, chapter 8). Its linear systems are singular, so each *round* solves a slightly discounted model
instead. That model's costs are the advantages g + Ph - h less the estimated gain, and its value is a correction to h.

This is the proximal point method (R. T. Rockafellar, SIAM Journal on Control and Optimization 14, 1976). The true bias
is its fixed point whatever the discount, and it also converges on periodic chains. A round multiplies the error by
about the killing rate 1 - γ times the chain's mixing time. So the rate is lowered until the rounds converge quickly.

The rounds only find a candidate. What is trusted is the bounds of ``gain_bounds.py``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ipi_petsc.graph.reach import is_cheap_to_search
from ipi_petsc.model.model import Model
from ipi_petsc.runtime.stopping import Stopped
from ipi_petsc.solver.criteria.base_value import Advantages, BaseValue, PairAdvantages, correction
from ipi_petsc.solver.criteria.classes import Classes
from ipi_petsc.solver.criteria.gain_bounds import GainBounds
from ipi_petsc.solver.criteria.gain_estimate import AIM, GainEstimate
from ipi_petsc.solver.outer.endings import Ending, early_ending, stopped_ending
from ipi_petsc.solver.outer.tolerance import ERROR_FACTOR, Tolerance
from ipi_petsc.solver.run import Lift, Run, Solved

UNSETTLED_BIAS = "; the bias is only approximate, since some states are seldom left"
TOO_STIFF = Ending("precision", "double precision cannot bring the bounds on the gain closer; gain_bounds still hold")
MAY_NOT_COMMUNICATE = Ending("stalled", "")  # not an end: the caller goes on with the model's graph

_USUAL_RATE, _LEAST_RATE = 1e-4, 1e-14  # killing rates
_STIFF_RATE = 1e-9  # if rounds are slow even below this, a chain without choices is solved by Gaussian elimination
# The advantages from a solve serve as long as so many of their roundings fit between the bounds on the gain.
_ROOM_FOR_ROUNDING = 16
_IDLE_ROUNDS = 2  # slow ones in a row, once the rate can fall no further, after which the rounds end
_EXTRAPOLATED_ROUNDS = (1e3, 1e7, 1e11)
_FAR_APART = 0.1  # of the gain: bounds this far apart after the first round hint at several classes
_SLOW_CYCLES = 1e-2  # a round that leaves more of the error hints at cycles of nearly equal gain
_FEWEST_TO_REROUTE = 1000  # states
_FAR_BELOW = 1e6  # times the terms of the equation at a class's reference state


class _Schedule(NamedTuple):
    """How a method's rounds are paced. All fields but the two for the rate are shares of the error before a round."""

    first_rate: float
    solve_reduction: float  # what each solve may leave
    lowers_above: float  # a round that leaves more has the rate multiplied by ``rate_factor``
    rate_factor: float
    slow_above: float  # a round that leaves more has as good as failed


_FOR_ELIMINATION = _Schedule(_USUAL_RATE, 1e-4, 1e-3, 1e-2, 0.5)
_FOR_KRYLOV = _Schedule(_USUAL_RATE, 1e-4, 0.2, 0.1, 0.5)  # a fixed KSP can stall if the rate is lower than it need be
_FOR_SWEEPS = _Schedule(0.02, 0.1, 1.0, 1.0, 0.999)  # for the methods that need 1/(1 - γ) steps
_SCHEDULES: dict[str | None, _Schedule] = {
    "auto": _FOR_ELIMINATION,
    "pi": _FOR_ELIMINATION,
    "ipi": _FOR_KRYLOV,
    "vi": _FOR_SWEEPS,
    "opi": _FOR_SWEEPS,
}


@dataclass
class Gains:
    low: np.ndarray  # for each class
    high: np.ndarray
    scales: np.ndarray
    bias: np.ndarray
    policy: np.ndarray
    ending: Ending


class GainSearch:
    """It finds the gain of each class. No pair of ``model`` leaves its class. Methods are collective."""

    def __init__(self, run: Run, model: Model, classes: Classes, lift: Lift | None, rtol: float | None = None) -> None:
        self._run = run
        self._model = model
        self._classes = classes
        self._lift = lift
        self._schedule = _SCHEDULES[run.settings.method]
        self._killing_rate = self._schedule.first_rate
        self._may_eliminate = run.settings.method in ("auto", "pi")
        self._bias = BaseValue(model)
        self._bounds = GainBounds(run, model, classes, rtol or run.users_tolerance().rtol or 0.0)
        self._advantages: Advantages | None = None  # of the bias, once it needs them in differences
        self._growth: np.ndarray | None = None  # what one more round at the least rate would add to the bias
        self._first: Solved | None = None

    def solve(
        self, start: np.ndarray | None, has_parts: Callable[[np.ndarray | None], bool] = lambda _: False
    ) -> Gains:
        """From the bias ``start``, if there is one. The arrays are this rank's.

        The caller may not know whether the states of a class communicate. ``has_parts`` finds that out from the graph,
        which is costly. It gets the present policy if the bounds only hint at it, so that it can look at that policy's
        chain first, and None once the rounds have failed to converge. If it says yes, the ending is
        ``MAY_NOT_COMMUNICATE``.
        """
        try:
            return self._search(start, has_parts)
        except Stopped:  # within a long pass through the pairs
            if hasattr(self, "_estimate"):
                return self._gains(stopped_ending(self._run.stop))
            if self._first is None:
                raise
            nothing_known = np.full(self._classes.number, np.inf)
            bias = self._bias.value
            ending = stopped_ending(self._run.stop)
            return Gains(-nothing_known, nothing_known, nothing_known, bias, self._first.policy, ending)

    def _search(self, start: np.ndarray | None, has_parts: Callable[[np.ndarray | None], bool]) -> Gains:
        bounds = self._bounds
        ending = self._begin(start)
        is_far_apart = (bounds.high - bounds.low > _FAR_APART * np.maximum(-bounds.low, bounds.high)).any()
        if ending is None and is_far_apart and not bounds.are_close(AIM) and has_parts(bounds.policy):
            return self._gains(MAY_NOT_COMMUNICATE)
        if ending is None and self._may_beat_zero() and is_cheap_to_search(self._model) and has_parts(None):
            return self._gains(MAY_NOT_COMMUNICATE)
        if start is None and self._schedule is _FOR_ELIMINATION:
            self._killing_rate *= _FOR_ELIMINATION.rate_factor
        ending = ending or self._take_rounds(has_parts)
        if ending and (ending is MAY_NOT_COMMUNICATE or ending.is_cut_short):
            return self._gains(ending)
        if (not bounds.are_close(AIM) or self._may_beat_zero()) and has_parts(None):
            return self._gains(MAY_NOT_COMMUNICATE)
        gains = self._gains(self._final_ending(ending))
        if gains.ending is not TOO_STIFF or not self._model.has_choices():
            return gains
        if self._run.settings.method == "auto":
            return self._by_extrapolation(has_parts) or gains
        return self._by_auto() or gains

    def _may_beat_zero(self) -> bool:
        """If the policy ends up paying nothing, no relative tolerance can tell a slightly negative gain from its gain
        of 0. Only the graph can show that no policy does better.
        """
        return bool((self._bounds.rests & (self._bounds.low < 0)).any())

    def _by_auto(self) -> Gains | None:
        """Let method auto try: under the slightest discounts a KSP fails, where Gaussian elimination is still exact."""
        run = self._run
        if run.settings.method not in ("pi", "ipi") or not run.aid.may_rescue:
            return None
        gains = GainSearch(run.helper(), self._model, self._classes, None, self._bounds.rtol).solve(None)
        if not gains.ending.converged:
            return None
        run.aid.note("rescued", "the method could not close the bounds on the gain, and method auto did")
        return gains

    def _by_extrapolation(self, has_parts: Callable[[np.ndarray | None], bool]) -> Gains | None:
        """Take many rounds at once, to get the policy out of a cycle whose gain is slightly too high. None if it fails.

        Leaving the cycle has a one-off cost. If that is more than even the slightest discount lets the policy save, the
        policy stays, and each round raises the cycle's bias by the same small amount. So that amount is added many
        times over. Adding too much does no harm: the next round takes the way out, and finds the true bias.
        """
        for n_rounds in _EXTRAPOLATED_ROUNDS:
            if self._growth is None:
                return None
            self._bias.add(n_rounds * self._growth)
            self._killing_rate = _STIFF_RATE
            self._measure_in_differences(None)
            ending = self._take_rounds(has_parts)
            if ending is not None and ending.is_cut_short:
                return None
            if (ending := self._final_ending(ending)).converged:
                return self._gains(ending)
        return None

    def _begin(self, start: np.ndarray | None) -> Ending | None:
        """From the user's bias, or else from a rough discounted solve."""
        if start is not None:
            self._bias.add(start)
            self._measure_in_differences(None)
            return early_ending(self._run.stop)
        first = self._model.with_discount(1 - self._killing_rate)
        solved = self._first = self._run.solve(first, Tolerance(None, self._schedule.solve_reduction), None, self._lift)
        self._measure_from_solve(solved, 0.0)
        return self._ending_of(solved)

    def _take_rounds(self, has_parts: Callable[[np.ndarray | None], bool]) -> Ending | None:
        """Until the bounds are close or the rounds stop converging. Return an ending only if one cuts them short."""
        bounds = self._bounds
        schedule = self._schedule
        idle_rounds = 0
        ending = None
        while ending is None and self._estimate.excess.any() and (bounds.rests.any() or not bounds.are_close(AIM)):
            before = self._estimate
            ending = self._ending_of(self._round())
            shrinkage = self._estimate.shrinkage_since(before)
            if ending is None and shrinkage > 0.5 and has_parts(None):
                return MAY_NOT_COMMUNICATE
            is_slow = min(shrinkage, self._estimate.share / before.share) > schedule.slow_above
            can_lower_rate = schedule.rate_factor < 1 and self._killing_rate > _LEAST_RATE
            idle_rounds = idle_rounds + 1 if is_slow and not can_lower_rate else 0
            is_stiff = is_slow and self._killing_rate < _STIFF_RATE
            if idle_rounds >= _IDLE_ROUNDS or (is_stiff and self._is_chain_for_elimination()):
                break
            if ending is None and shrinkage > _SLOW_CYCLES and self._may_reroute():
                bounds.reroute(bounds.widths(AIM))
            if shrinkage > schedule.lowers_above:
                self._killing_rate = max(self._killing_rate * schedule.rate_factor, _LEAST_RATE)
        return ending

    def _round(self) -> Solved:
        """Each state may keep a share of the present error, counted absolutely or relative to its terms if that is
        less.
        """
        estimate = self._estimate
        left = np.minimum(self._classes.at_states(estimate.excess, np.inf), estimate.share * estimate.terms)
        allowed = np.maximum(self._schedule.solve_reduction * left, estimate.allowed / 2)
        if self._advantages is None:
            return self._round_for_bias(allowed)
        return self._round_for_correction(self._advantages, allowed)

    def _round_for_bias(self, allowed: np.ndarray) -> Solved:
        """Solve for the bias itself. That needs no pass over the pairs beforehand, but keeps fewer digits."""
        rate = self._killing_rate
        start = self._bias.value / (1 - self._killing_rate)
        offsets = rate * start - self._estimate.expected_gaps
        shifted = self._model.repriced(lambda block: block.costs + block.at_pairs(offsets))
        solved = correction(self._run, shifted, allowed, rate, self._bounds.policy, self._lift, start=start)
        self._measure_from_solve(solved, offsets)
        return solved

    def _round_for_correction(self, advantages: Advantages, allowed: np.ndarray) -> Solved:
        """Solve for a correction to the bias."""
        lift = self._lift
        shifted = advantages.as_costs(-self._estimate.expected_gaps)
        lifted = (lambda value, pairs: lift(self._bias.value + value, pairs)) if lift else None
        solved = correction(self._run, shifted, allowed, self._killing_rate, self._bounds.policy, lifted)
        self._bias.add((1 - self._killing_rate) * solved.value)
        if solved.ending.ran_its_course:
            self._growth = solved.value * (self._killing_rate / _LEAST_RATE)
        self._measure_in_differences(solved.policy)
        return solved

    def _ending_of(self, solved: Solved) -> Ending | None:
        return early_ending(self._run.stop) if solved.ending.ran_its_course else solved.ending

    def _measure_from_solve(self, solved: Solved, offsets: np.ndarray | float) -> None:
        """Update the bounds and the estimate after a solve for the bias itself.

        Its last greedy step gives the advantages without further work, but with a rounding error as large as that of
        the greatest bias. If that is too much, they are computed again in differences.
        """
        classes, bounds = self._classes, self._bounds
        bias = (1 - self._killing_rate) * solved.value
        paid = np.abs(self._model.pairs.costs_of(solved.policy))
        gaps = solved.best_q - offsets - bias
        largest_bias = classes.at_states(classes.greatest(np.abs(bias)))
        errors = self._model.rows.rounding.of_shifted_gap * (paid + np.abs(offsets) + 2 * largest_bias)
        self._bias = BaseValue(self._model, bias)
        self._advantages = None
        bounds.measure(gaps - errors, gaps + errors, solved.policy)
        if (
            _ROOM_FOR_ROUNDING * classes.greatest(errors) > np.maximum(bounds.high - bounds.low, bounds.widths(AIM))
        ).any():
            self._measure_in_differences(solved.policy)
            return
        # The states of least bias make a good reference, since the policy heads for them.
        heights = bias - classes.at_states(classes.least(bias))
        found = PairAdvantages(gaps, paid + np.abs(heights), errors)
        self._estimate = GainEstimate(classes, bounds, self._bias, found, rarity=heights)

    def _measure_in_differences(self, policy: np.ndarray | None) -> None:
        """Update the bounds and the estimate from g + Σ p (h' - h), whose rounding does not grow with the size of h."""
        advantages = self._advantages = self._bias.advantages()
        policy = advantages.greedy_policy() if policy is None else policy
        found = advantages.of_policy(policy)
        self._bounds.measure(advantages.least(), found.values + found.errors, policy)
        # The best reference is the state whose equation has the smallest terms, since rounding disturbs it least.
        self._estimate = GainEstimate(self._classes, self._bounds, self._bias, found, rarity=found.terms)

    def _may_reroute(self) -> bool:
        """Whether to lead all states to the policy's best cycles by a search of the graph.

        Where cycles have nearly equal gains, the rounds would need one more for each order of magnitude between them,
        although the gain is all but known.
        """
        model, bounds = self._model, self._bounds
        is_worth_it = self._run.settings.method == "auto" and model.n_states >= _FEWEST_TO_REROUTE
        is_near = (self._estimate.excess <= (ERROR_FACTOR * bounds.rtol) ** 0.5 * bounds.scales).all()
        return is_worth_it and is_cheap_to_search(model) and bool(is_near) and not bounds.are_close(AIM)

    def _is_chain_for_elimination(self) -> bool:
        return self._may_eliminate and not self._model.has_choices()

    def _final_ending(self, failure: Ending | None) -> Ending:
        """Once the rounds have done what they can, try the costlier ways to close the bounds."""
        bounds, estimate = self._bounds, self._estimate
        if not bounds.are_close(AIM) and not estimate.excess.any():  # only rounding keeps them apart
            bounds.tighten(self._bias, estimate.gains, 2 * estimate.allowed, min(self._killing_rate, _USUAL_RATE))
        if not bounds.are_close(ERROR_FACTOR / 2) and self._may_eliminate:
            bounds.eliminate()
            if (
                estimate.excess.any()
                and not bounds.are_close(ERROR_FACTOR / 2)
                and not self._is_chain_for_elimination()
            ):
                bounds.tighten(self._bias, bounds.high, 2 * estimate.allowed, self._killing_rate)
        if bounds.are_close(ERROR_FACTOR / 2):
            return gain_converged(bounds.high - bounds.low, bool((estimate.excess > bounds.widths(ERROR_FACTOR)).any()))
        return early_ending(self._run.stop) or (failure if failure and not self._may_eliminate else TOO_STIFF)

    def _gains(self, ending: Ending) -> Gains:
        """The least bias of each class becomes 0, unless that shift would round away the reference state's digits."""
        bounds = self._bounds
        least = self._classes.least(self._bias.value)
        least[~(least > -_FAR_BELOW * np.maximum(self._estimate.reference_terms, bounds.scales))] = 0.0
        bias = self._bias.minus(self._classes.at_states(least))
        return Gains(bounds.low, bounds.high, bounds.scales, bias, bounds.policy, ending)


def gain_converged(distances: np.ndarray, is_bias_rough: bool) -> Ending:
    reason = f"converged: the bounds on the gain are {distances.max():.2e} apart"
    return Ending("converged", reason + UNSETTLED_BIAS * is_bias_rough)
