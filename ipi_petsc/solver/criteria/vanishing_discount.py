"""Approaching an undiscounted value from above, where even a policy that ends may take 10^300 steps to do so.

Each round corrects V under a slight discount, and with a small penalty on every step. The discount keeps the linear
systems regular. The penalty keeps V above V*, and of two policies that nearly tie it favours the quicker. Both fall
from round to round, until the penalties of all the policy's steps add up to less than the tolerance.

The penalty is the δ-perturbation of D. P. Bertsekas and H. Yu, Stochastic shortest path problems under weak conditions,
report LIDS-P-2909, MIT, 2013.
"""

import dataclasses

import numpy as np

from ipi_petsc.model.linalg.rounding import SETTLED_ROUNDINGS
from ipi_petsc.model.model import Model
from ipi_petsc.solver.criteria.base_value import (
    LEAST_KILLING_RATE,
    LEAST_MARGIN,
    Advantages,
    BaseValue,
    correction,
    greatest_share,
    scales_at,
)
from ipi_petsc.solver.outer.bellman import Bellman
from ipi_petsc.solver.outer.endings import Ending, early_ending
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.proper import ProperPolicy
from ipi_petsc.solver.outer.tolerance import Tolerance
from ipi_petsc.solver.run import Lift, Run, Solved

FIRST_PENALTY = 1e-6  # for a step, as a share of its state's scale
TOO_LONG = Ending("precision", "double precision cannot settle this model: too many steps are expected before it ends")
_ROUGH = 0.2  # as rtol, it leaves gaps of a tenth of what the discount takes
_COLLAPSE = 10  # a round that lowers V by so many times its new scale has left mostly rounding
_STRIDE = 1e-4  # the most by which the penalty falls in a round
_MOST_ROUNDS, _LAST_KILLING_RATE = 30, 1e-13


class VanishingDiscount:
    """Methods are collective."""

    def __init__(self, run: Run, model: Model, proper: np.ndarray | None, lift: Lift | None) -> None:
        self._run = run
        self._model = model
        self._proper = proper
        self._base = BaseValue(model)
        self._penalty = FIRST_PENALTY
        self._killing_rate = FIRST_PENALTY
        self._lift = (lambda value, policy: lift(self._base.value + value, policy)) if lift else None
        self._rounds = 0
        self.steps = np.inf  # that the present policy takes, as ``weighted_steps`` counts them

    def start_from_above(self, upper_start: float) -> None:
        """At the value of the policy that heads for the end or, if that takes too long to get there, at a constant."""
        model = self._model
        if self._proper is not None:
            evaluation = self._run.helper().solve(model.restricted_to(self._proper), Tolerance(None, _ROUGH), None)
            if evaluation.converged:
                self.start_at(dataclasses.replace(evaluation, policy=self._proper))
                if not self._is_ended_by_discount:
                    self._penalty = min(FIRST_PENALTY, 1 / self.steps)
                    return
        is_live = np.arange(model.owned.start, model.owned.stop) != model.spec.end_state
        self._base = BaseValue(model, upper_start * is_live)
        self._penalty = self._killing_rate = FIRST_PENALTY
        first = model.with_own_costs(self._base.advantages().of_all_pairs().values)
        self._take(self._run.solve(first.with_discount(1 - FIRST_PENALTY), Tolerance(None, _ROUGH), None, self._lift))

    def start_at(self, solved: Solved) -> None:
        self._penalty = self._killing_rate = LEAST_KILLING_RATE
        self._take(solved)
        self._killing_rate = min(max(_STRIDE / self.steps, LEAST_KILLING_RATE), FIRST_PENALTY)

    def go_on(self, accuracy: float, least_steps: float) -> Solved:
        """Until V is within about ``accuracy`` of each state's scale, if no better policy takes more steps."""
        while (ending := early_ending(self._run.stop) or self._failure) is None:
            found = self._base.advantages()
            steps = max(self.steps, least_steps)
            errors = found.of_policy(self._policy).errors
            if (
                not self._is_ended_by_discount
                and max(self._gap_share(found, errors), self._penalty) * steps <= accuracy
            ):
                ending = Ending("converged", f"converged after {self._rounds} rounds of ever less discount")
                break
            if self._rounds >= _MOST_ROUNDS or (self._is_ended_by_discount and self._killing_rate < _LAST_KILLING_RATE):
                ending = TOO_LONG
                break
            self._penalty = min(self._penalty, max(self._penalty * _STRIDE, accuracy / steps / 10))
            self._killing_rate = max(min(self._killing_rate, _STRIDE / steps), LEAST_KILLING_RATE)
            margins = np.maximum(self._penalty * self._scales, LEAST_MARGIN) + errors
            penalised = found.as_costs(margins)
            self._take(correction(self._run, penalised, margins / 2, self._killing_rate, self._policy, self._lift))
        return self._solved(ending)

    def _gap_share(self, found: Advantages, errors: np.ndarray) -> float:
        """The greatest gap beyond its rounding, as a share of its state's scale."""
        gaps = np.abs(found.of_policy(found.greedy_policy()).values)
        return greatest_share(self._model, np.maximum(gaps - SETTLED_ROUNDINGS * errors, 0), self._scales)

    @property
    def _is_ended_by_discount(self) -> bool:
        """Whether the discount, and not the policy, ends the process."""
        return self.steps * self._killing_rate > 0.1

    def _take(self, solved: Solved) -> None:
        """Add a round's correction, and measure its policy."""
        run = self._run
        model = self._model
        policy = solved.policy
        self._base.add(solved.value)
        self._policy = policy
        self._rounds += 1
        self._failure = self._failure_of(solved.ending)
        if self._failure:
            return
        self._scales, is_free = scales_at(model, self._base.value, policy)
        steps = weighted_steps(run, model, policy, self._scales * ~is_free, self._killing_rate)
        self.steps = min(steps, 1 / self._killing_rate)
        fall = greatest_share(model, np.minimum(solved.value, 0) * ~is_free, self._scales)
        if fall > _COLLAPSE and not self._is_ended_by_discount:
            # Further rounds would remove that rounding by only a few digits each, so the policy is evaluated anew.
            self._base = BaseValue(model, self._value_afresh(policy))
            self._scales, is_free = scales_at(model, self._base.value, policy)
        self._base.clear(is_free)

    def _failure_of(self, ending: Ending) -> Ending | None:
        if ending.ran_its_course:
            return None
        # A KSP of the user's choice may be to blame for a stall. Otherwise the discount has become too slight.
        is_beyond_reach = self._killing_rate < FIRST_PENALTY and self._run.settings.method != "ipi"
        return TOO_LONG if ending.status == "stalled" and is_beyond_reach else ending

    def _value_afresh(self, policy: np.ndarray) -> np.ndarray:
        killing_rate = max(self._killing_rate * _STRIDE, LEAST_KILLING_RATE)
        chain = self._model.restricted_to(policy).with_discount(1 - killing_rate)
        return self._run.helper().solve(chain, Tolerance(None, _ROUGH), np.zeros(len(policy))).value

    def _solved(self, ending: Ending) -> Solved:
        with Iterate(self._model) as iterate:
            bellman = Bellman(iterate)
            iterate.set_value(self._base.value)
            bellman.improve_policy()
            best_q = iterate.best_q.copy()
            residual = iterate.residual
            iterate.set_policy(self._policy)
            ProperPolicy(bellman, self._proper).repair()
            return Solved(iterate.value, iterate.policy, best_q, ending, residual, np.inf, residual)


def weighted_steps(run: Run, model: Model, policy: np.ndarray, scales: np.ndarray, killing_rate: float) -> float:
    """Roughly the most steps that the policy takes, each counted by its scale over that of the start. Collective."""
    chain = model.restricted_to(policy).with_own_costs(scales)
    allowed = np.maximum(scales / 4, LEAST_MARGIN)
    solved = correction(run.helper(), chain, allowed, killing_rate, np.arange(len(policy)))
    if not solved.ending.ran_its_course:
        return np.inf
    return max(greatest_share(model, solved.value, np.where(scales > 0, scales, np.inf)), 1.0)
