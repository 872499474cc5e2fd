"""The least average cost within classes of states that communicate, by a sequence of discounted solves.

Each round solves for a correction to the bias, with the advantages less the estimated gain as costs. That is a proximal
step: it keeps the fixed point, damps periodic chains, and leaves a share of the error that is about the killing rate
1 - γ times the mixing time. So the rate is lowered until the rounds gain quickly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ipi_petsc.graph.reach import is_cheap_to_search
from ipi_petsc.model.model import Model
from ipi_petsc.runtime.stopping import Stopped
from ipi_petsc.solver.criteria.centre import Advantages, Centre, PairAdvantages, correction
from ipi_petsc.solver.criteria.classes import Classes
from ipi_petsc.solver.criteria.gain_bounds import GainBounds
from ipi_petsc.solver.criteria.gain_estimate import AIM, GainEstimate
from ipi_petsc.solver.outer.endings import Ending, early_ending, stopped_ending
from ipi_petsc.solver.outer.tolerance import PROMISE, Tolerance
from ipi_petsc.solver.run import Lift, Outcome, Run

UNSETTLED_BIAS = "; the bias is only approximate, since some states are seldom left"
TOO_STIFF = Ending("precision", "double precision cannot bring the bounds on the gain closer; gain_bounds still hold")
MAY_NOT_COMMUNICATE = Ending("stalled", "")  # not an end: the caller goes on with the model's graph

_USUAL_RATE, _LEAST_RATE = 1e-4, 1e-14
_STIFF_RATE = 1e-9  # below which a chain without choices is eliminated
_PLAIN_ROOM = 16  # roundings that must fit between the bounds, or else the advantages are found in differences
_IDLE_ROUNDS = 2
_STRIDES = (1e3, 1e7, 1e11)  # rounds
_FAR_APART = 0.1  # of the gain: bounds this far apart after the first round hint at several classes
_SLOW_CYCLES, _FEWEST_TO_REROUTE = 1e-2, 1000
_FAR_BELOW = 1e6  # times the terms of a class's home


class _Schedule(NamedTuple):
    """How a method's rounds are paced. All but the rates are shares of the excess before the round."""

    first_rate: float
    round_leaves: float  # what each solve is asked to leave
    lowers_above: float  # a round that leaves more has the rate multiplied by ``rate_factor``
    rate_factor: float
    slow_above: float  # a round that leaves more has as good as failed


_BOLD = _Schedule(_USUAL_RATE, 1e-4, 1e-3, 1e-2, 0.5)
_GENTLE = _Schedule(_USUAL_RATE, 1e-4, 0.2, 0.1, 0.5)  # a fixed KSP can stall if the rate is lower than it need be
_STEADY = _Schedule(0.02, 0.1, 1.0, 1.0, 0.999)  # for the methods that need 1/(1 - γ) steps
_SCHEDULES: dict[str | None, _Schedule] = {"auto": _BOLD, "pi": _BOLD, "ipi": _GENTLE, "vi": _STEADY, "opi": _STEADY}


@dataclass
class Gains:
    low: np.ndarray  # for each class
    high: np.ndarray
    scales: np.ndarray
    bias: np.ndarray
    policy: np.ndarray
    ending: Ending


class GainSearch:
    """No pair of ``model`` leaves its class. The arrays are this rank's, and methods are collective."""

    def __init__(self, run: Run, model: Model, classes: Classes, lift: Lift | None, rtol: float | None = None) -> None:
        self._run = run
        self._model = model
        self._classes = classes
        self._lift = lift
        self._schedule = _SCHEDULES[run.settings.method]
        self._killing_rate = self._schedule.first_rate
        self._may_eliminate = run.settings.method in ("auto", "pi")
        self._bias = Centre(model)
        self._bounds = GainBounds(run, model, classes, rtol or run.users_tolerance().rtol or 0.0)
        self._advantages: Advantages | None = None  # of the bias, once it needs them in differences
        self._creep: np.ndarray | None = None  # what one more round at the least rate would add to the bias
        self._first: Outcome | None = None

    def solve(
        self, start: np.ndarray | None, has_parts: Callable[[np.ndarray | None], bool] = lambda _: False
    ) -> Gains:
        """``has_parts`` is asked if the classes may not communicate: with a policy on a hint, and else on evidence."""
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
        if start is None and self._schedule is _BOLD:
            self._killing_rate *= _BOLD.rate_factor
        ending = ending or self._take_rounds(has_parts)
        if ending and (ending is MAY_NOT_COMMUNICATE or ending.is_cut_short):
            return self._gains(ending)
        # A gain of 0 has no scale, so it takes the graph to show that no policy does better.
        may_beat_rest = (bounds.rests & (bounds.low < 0)).any()
        if (not bounds.are_close(AIM) or may_beat_rest) and has_parts(None):
            return self._gains(MAY_NOT_COMMUNICATE)
        gains = self._gains(self._verdict(ending))
        if gains.ending is not TOO_STIFF or not self._model.has_choices():
            return gains
        return (self._after_strides(has_parts) if self._run.settings.method == "auto" else self._by_auto()) or gains

    def _by_auto(self) -> Gains | None:
        """Under the slightest discounts PETSc's solves fail, where auto's elimination is still exact."""
        run = self._run
        if run.settings.method not in ("pi", "ipi") or not run.aid.may_rescue:
            return None
        gains = GainSearch(run.helper(), self._model, self._classes, None, self._bounds.rtol).solve(None)
        if not gains.ending.converged:
            return None
        run.aid.note("rescued", "the method could not close the bounds on the gain, and method auto did")
        return gains

    def _after_strides(self, has_parts: Callable[[np.ndarray | None], bool]) -> Gains | None:
        """A policy keeps to a worse cycle while the way out costs more than the slightest discount lets it save.

        Each round then raises that cycle's bias by the same amount, so many rounds can be taken at once. Going too far
        does no harm: the next round finds the way out, and with it the true bias. None if that does not settle it.
        """
        for stride in _STRIDES:
            if self._creep is None:
                return None
            self._bias.add(stride * self._creep)
            self._killing_rate = _STIFF_RATE
            self._measure_in_differences(None)
            ending = self._take_rounds(has_parts)
            if ending is not None and ending.is_cut_short:
                return None
            if (ending := self._verdict(ending)).converged:
                return self._gains(ending)
        return None

    def _begin(self, start: np.ndarray | None) -> Ending | None:
        """From the user's bias, or else from a rough discounted solve."""
        if start is not None:
            self._bias.add(start)
            self._measure_in_differences(None)
            return early_ending(self._run.stop)
        first = self._model.with_discount(1 - self._killing_rate)
        outcome = self._first = self._run.solve(first, Tolerance(None, self._schedule.round_leaves), None, self._lift)
        self._measure_plainly(outcome, 0.0)
        return self._ending_of(outcome)

    def _take_rounds(self, has_parts: Callable[[np.ndarray | None], bool]) -> Ending | None:
        """Until the bounds are close or the rounds gain no more. Return an ending only if one cuts them short."""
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
            if idle_rounds >= _IDLE_ROUNDS or (is_stiff and self._is_chain_to_eliminate()):
                break
            if ending is None and shrinkage > _SLOW_CYCLES and self._may_reroute():
                bounds.reroute(bounds.widths(AIM))
            if shrinkage > schedule.lowers_above:
                self._killing_rate = max(self._killing_rate * schedule.rate_factor, _LEAST_RATE)
        return ending

    def _round(self) -> Outcome:
        estimate = self._estimate
        left = np.minimum(self._classes.at_states(estimate.excess, np.inf), estimate.share * estimate.terms)
        allowed = np.maximum(self._schedule.round_leaves * left, estimate.allowed / 2)
        if self._advantages is None:
            return self._plain_round(allowed)
        return self._round_in_differences(self._advantages, allowed)

    def _plain_round(self, allowed: np.ndarray) -> Outcome:
        """Solve for the bias itself. That needs no pass over the pairs beforehand, but keeps fewer digits."""
        rate = self._killing_rate
        start = self._bias.value / (1 - self._killing_rate)
        offsets = rate * start - self._estimate.expected_gaps
        shifted = self._model.repriced(lambda block: block.costs + block.at_pairs(offsets))
        outcome = correction(self._run, shifted, allowed, rate, self._bounds.policy, self._lift, start=start)
        self._measure_plainly(outcome, offsets)
        return outcome

    def _round_in_differences(self, advantages: Advantages, allowed: np.ndarray) -> Outcome:
        """Solve for a correction to the bias."""
        lift = self._lift
        shifted = advantages.as_costs(-self._estimate.expected_gaps)
        lifted = (lambda value, pairs: lift(self._bias.value + value, pairs)) if lift else None
        outcome = correction(self._run, shifted, allowed, self._killing_rate, self._bounds.policy, lifted)
        self._bias.add((1 - self._killing_rate) * outcome.value)
        if outcome.ending.ran_its_course:
            self._creep = outcome.value * (self._killing_rate / _LEAST_RATE)
        self._measure_in_differences(outcome.policy)
        return outcome

    def _ending_of(self, outcome: Outcome) -> Ending | None:
        return early_ending(self._run.stop) if outcome.ending.ran_its_course else outcome.ending

    def _measure_plainly(self, outcome: Outcome, offsets: np.ndarray | float) -> None:
        """After a solve for the bias itself, whose last greedy step has the advantages, though to few digits."""
        classes, bounds = self._classes, self._bounds
        bias = (1 - self._killing_rate) * outcome.value
        paid = np.abs(self._model.pairs.costs_of(outcome.policy))
        gaps = outcome.best_q - offsets - bias
        largest_bias = classes.at_states(classes.greatest(np.abs(bias)))
        errors = self._model.rows.rounding.of_shifted_gap * (paid + np.abs(offsets) + 2 * largest_bias)
        self._bias = Centre(self._model, bias)
        self._advantages = None
        bounds.measure(gaps - errors, gaps + errors, outcome.policy)
        if (_PLAIN_ROOM * classes.greatest(errors) > np.maximum(bounds.high - bounds.low, bounds.widths(AIM))).any():
            self._measure_in_differences(outcome.policy)
            return
        # The states of least bias are likely to be visited.
        heights = bias - classes.at_states(classes.least(bias))
        found = PairAdvantages(gaps, paid + np.abs(heights), errors)
        self._estimate = GainEstimate(classes, bounds, self._bias, found, rarity=heights)

    def _measure_in_differences(self, policy: np.ndarray | None) -> None:
        advantages = self._advantages = self._bias.advantages()
        policy = advantages.greedy_policy() if policy is None else policy
        found = advantages.of_policy(policy)
        self._bounds.measure(advantages.least(), found.values + found.errors, policy)
        # The state of the least terms is the least disturbed by rounding, and likely to be visited.
        self._estimate = GainEstimate(self._classes, self._bounds, self._bias, found, rarity=found.terms)

    def _may_reroute(self) -> bool:
        """Cycles of nearly equal gain take a round for each order of magnitude between them, for the bias alone."""
        model, bounds = self._model, self._bounds
        is_worth_it = self._run.settings.method == "auto" and model.n_states >= _FEWEST_TO_REROUTE
        is_near = (self._estimate.excess <= (PROMISE * bounds.rtol) ** 0.5 * bounds.scales).all()
        return is_worth_it and is_cheap_to_search(model) and bool(is_near) and not bounds.are_close(AIM)

    def _is_chain_to_eliminate(self) -> bool:
        return self._may_eliminate and not self._model.has_choices()

    def _verdict(self, failure: Ending | None) -> Ending:
        """Once the rounds have done what they can, try the costlier ways to close the bounds."""
        bounds, estimate = self._bounds, self._estimate
        if not bounds.are_close(AIM) and not estimate.excess.any():  # only rounding keeps them apart
            bounds.tighten(self._bias, estimate.gains, 2 * estimate.allowed, min(self._killing_rate, _USUAL_RATE))
        if not bounds.are_close(PROMISE / 2) and self._may_eliminate:
            bounds.eliminate()
            if estimate.excess.any() and not bounds.are_close(PROMISE / 2) and not self._is_chain_to_eliminate():
                bounds.tighten(self._bias, bounds.high, 2 * estimate.allowed, self._killing_rate)
        if bounds.are_close(PROMISE / 2):
            return gain_converged(bounds.high - bounds.low, bool((estimate.excess > bounds.widths(PROMISE)).any()))
        return early_ending(self._run.stop) or (failure if failure and not self._may_eliminate else TOO_STIFF)

    def _gains(self, ending: Ending) -> Gains:
        """The least bias of each class is 0, unless it lies so far below the home that this would cost digits."""
        bounds = self._bounds
        least = self._classes.least(self._bias.value)
        least[~(least > -_FAR_BELOW * np.maximum(self._estimate.home_terms, bounds.scales))] = 0.0
        bias = self._bias.minus(self._classes.at_states(least))
        return Gains(bounds.low, bounds.high, bounds.scales, bias, bounds.policy, ending)


def gain_converged(distances: np.ndarray, is_bias_rough: bool) -> Ending:
    reason = f"converged: the bounds on the gain are {distances.max():.2e} apart"
    return Ending("converged", reason + UNSETTLED_BIAS * is_bias_rough)
