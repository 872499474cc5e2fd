"""Approaching an undiscounted value from its safe side, where a policy that ends may still take 10^300 steps.

Each round corrects V under a slight discount, and with a small charge on every step. The discount keeps the systems
regular. The charge keeps V above V*, and makes the quicker of two policies that nearly tie the better one. Both fall
from round to round, until the steps that the policy takes are charged less than the tolerance.
"""

import dataclasses

import numpy as np

from ipi_petsc.model.linalg.rounding import SETTLED_ROUNDINGS
from ipi_petsc.model.model import Model
from ipi_petsc.solver.criteria.centre import (
    LEAST_KILLING_RATE,
    LEAST_MARGIN,
    Advantages,
    Centre,
    correction,
    greatest_share,
    scales_at,
)
from ipi_petsc.solver.outer.bellman import Bellman
from ipi_petsc.solver.outer.endings import Ending, early_ending
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.proper import ProperPolicy
from ipi_petsc.solver.outer.tolerance import Tolerance
from ipi_petsc.solver.run import Lift, Outcome, Run

FIRST_CHARGE = 1e-6  # for a step, as a share of its state's scale
TOO_LONG = Ending("precision", "double precision cannot settle this model: too many steps are expected before it ends")
_ROUGH = 0.2  # as rtol, it leaves gaps of a tenth of what the discount takes
_COLLAPSE = 10  # V has collapsed if a round takes this many times the new scale from it
_STRIDE = 1e-4  # the most by which the charge falls in a round
_MOST_ROUNDS, _LAST_KILLING_RATE = 30, 1e-13


class Approach:
    """Methods are collective."""

    def __init__(self, run: Run, model: Model, proper: np.ndarray | None, lift: Lift | None) -> None:
        self._run = run
        self._model = model
        self._proper = proper
        self._centre = Centre(model)
        self._charge = FIRST_CHARGE
        self._killing_rate = FIRST_CHARGE
        self._lift = (lambda value, policy: lift(self._centre.value + value, policy)) if lift else None
        self._rounds = 0
        self.steps = np.inf  # that the present policy takes, as ``weighted_steps`` counts them

    def start_from_above(self, ceiling: float) -> None:
        """At the value of the policy that heads for the end or, if that takes too long to get there, at a constant."""
        model = self._model
        if self._proper is not None:
            evaluation = self._run.helper().solve(model.restricted_to(self._proper), Tolerance(None, _ROUGH), None)
            if evaluation.converged:
                self.start_at(dataclasses.replace(evaluation, policy=self._proper))
                if not self._is_ended_by_discount:
                    self._charge = min(FIRST_CHARGE, 1 / self.steps)
                    return
        is_live = np.arange(model.owned.start, model.owned.stop) != model.spec.end_state
        self._centre = Centre(model, ceiling * is_live)
        self._charge = self._killing_rate = FIRST_CHARGE
        first = model.with_own_costs(self._centre.advantages().of_all_pairs().values)
        self._take(self._run.solve(first.with_discount(1 - FIRST_CHARGE), Tolerance(None, _ROUGH), None, self._lift))

    def start_at(self, outcome: Outcome) -> None:
        self._charge = self._killing_rate = LEAST_KILLING_RATE
        self._take(outcome)
        self._killing_rate = min(max(_STRIDE / self.steps, LEAST_KILLING_RATE), FIRST_CHARGE)

    def go_on(self, accuracy: float, least_steps: float) -> Outcome:
        """Until V is within about ``accuracy`` of each state's scale, if no better policy takes more steps."""
        while (ending := early_ending(self._run.stop) or self._failure) is None:
            found = self._centre.advantages()
            steps = max(self.steps, least_steps)
            errors = found.of_policy(self._policy).errors
            if not self._is_ended_by_discount and max(self._gap_share(found, errors), self._charge) * steps <= accuracy:
                ending = Ending("converged", f"converged after {self._rounds} rounds of ever less discount")
                break
            if self._rounds >= _MOST_ROUNDS or (self._is_ended_by_discount and self._killing_rate < _LAST_KILLING_RATE):
                ending = TOO_LONG
                break
            self._charge = min(self._charge, max(self._charge * _STRIDE, accuracy / steps / 10))
            self._killing_rate = max(min(self._killing_rate, _STRIDE / steps), LEAST_KILLING_RATE)
            margins = np.maximum(self._charge * self._scales, LEAST_MARGIN) + errors
            charged = found.as_costs(margins)
            self._take(correction(self._run, charged, margins / 2, self._killing_rate, self._policy, self._lift))
        return self._outcome(ending)

    def _gap_share(self, found: Advantages, errors: np.ndarray) -> float:
        """The greatest gap beyond its rounding, as a share of its state's scale."""
        gaps = np.abs(found.of_policy(found.greedy_policy()).values)
        return greatest_share(self._model, np.maximum(gaps - SETTLED_ROUNDINGS * errors, 0), self._scales)

    @property
    def _is_ended_by_discount(self) -> bool:
        """Whether the discount, and not the policy, ends the process."""
        return self.steps * self._killing_rate > 0.1

    def _take(self, outcome: Outcome) -> None:
        """Add a round's correction, and measure its policy."""
        run = self._run
        model = self._model
        policy = outcome.policy
        self._centre.add(outcome.value)
        self._policy = policy
        self._rounds += 1
        self._failure = self._failure_of(outcome.ending)
        if self._failure:
            return
        self._scales, is_free = scales_at(model, self._centre.value, policy)
        steps = weighted_steps(run, model, policy, self._scales * ~is_free, self._killing_rate)
        self.steps = min(steps, 1 / self._killing_rate)
        fall = greatest_share(model, np.minimum(outcome.value, 0) * ~is_free, self._scales)
        if fall > _COLLAPSE and not self._is_ended_by_discount:
            # V may now be mostly what is left of the last centre, and rounds would shed that by a few digits each.
            self._centre = Centre(model, self._value_afresh(policy))
            self._scales, is_free = scales_at(model, self._centre.value, policy)
        self._centre.clear(is_free)

    def _failure_of(self, ending: Ending) -> Ending | None:
        if ending.ran_its_course:
            return None
        # A KSP of the user's choice may be to blame for a stall. Otherwise the discount has become too slight.
        is_beyond_reach = self._killing_rate < FIRST_CHARGE and self._run.settings.method != "ipi"
        return TOO_LONG if ending.status == "stalled" and is_beyond_reach else ending

    def _value_afresh(self, policy: np.ndarray) -> np.ndarray:
        killing_rate = max(self._killing_rate * _STRIDE, LEAST_KILLING_RATE)
        chain = self._model.restricted_to(policy).with_discount(1 - killing_rate)
        return self._run.helper().solve(chain, Tolerance(None, _ROUGH), np.zeros(len(policy))).value

    def _outcome(self, ending: Ending) -> Outcome:
        with Iterate(self._model) as iterate:
            bellman = Bellman(iterate)
            iterate.set_value(self._centre.value)
            bellman.improve_policy()
            best_q = iterate.best_q.copy()
            residual = iterate.residual
            iterate.set_policy(self._policy)
            ProperPolicy(bellman, self._proper).repair()
            return Outcome(iterate.value, iterate.policy, best_q, ending, residual, np.inf, residual)


def weighted_steps(run: Run, model: Model, policy: np.ndarray, scales: np.ndarray, killing_rate: float) -> float:
    """Roughly the most steps that the policy takes, each counted by its scale over that of the start. Collective."""
    chain = model.restricted_to(policy).with_own_costs(scales)
    allowed = np.maximum(scales / 4, LEAST_MARGIN)
    outcome = correction(run.helper(), chain, allowed, killing_rate, np.arange(len(policy)))
    if not outcome.ending.ran_its_course:
        return np.inf
    return max(greatest_share(model, outcome.value, np.where(scales > 0, scales, np.inf)), 1.0)
