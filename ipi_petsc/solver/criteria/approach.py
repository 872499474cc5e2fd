"""Approaching an undiscounted value from its safe side, where a policy that ends may still take 10^300 steps.

Each round corrects V under a slight discount, and with a small charge on every step. The discount keeps the systems
regular. The charge keeps V above V*, and makes the quicker of two policies that nearly tie the better one. Both fall
from round to round, until the steps that the policy takes are charged less than the tolerance.
"""

import dataclasses
from contextlib import closing

import numpy as np

from ipi_petsc.model.mdp import MDP
from ipi_petsc.solver.criteria.centre import (
    LEAST_LEAK,
    LEAST_MARGIN,
    Centre,
    at_pairs,
    correction,
    greatest_share,
    least_pairs,
    scales_at,
)
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.scales import make_proper
from ipi_petsc.solver.outer.stopping_rule import Ending, early_ending
from ipi_petsc.solver.outer.tolerance import Tolerance
from ipi_petsc.solver.run import Lift, Outcome, Run

FIRST_CHARGE = 1e-6  # for a step, as a share of its state's scale
_ROUGH = 0.2  # as rtol, it leaves gaps of a tenth of what the discount takes
_COLLAPSE = 10
_ROUNDINGS = 4
_STRIDE = 1e-4  # the most by which the charge falls in a round
_MOST_ROUNDS, _LAST_LEAK = 30, 1e-13
TOO_LONG = Ending("precision", "double precision cannot settle this model: too many steps are expected before it ends")


class Approach:
    """Methods are collective."""

    def __init__(self, run: Run, model: MDP, proper: np.ndarray | None, lift: Lift | None) -> None:
        self._run, self._model, self._proper = run, model, proper
        self._centre, self._charge, self._leak = Centre(model), FIRST_CHARGE, FIRST_CHARGE
        self._lift = (lambda value, policy: lift(self._centre.value + value, policy)) if lift else None
        self._rounds, self.steps = 0, np.inf  # the latter as ``weighted_steps`` counts them

    def start_from_above(self, ceiling: float) -> None:
        """At the value of the policy that heads for the end or, if none does so in time, at a constant."""
        model, owned = self._model, self._model.owned_states
        if self._proper is not None:
            evaluation = self._run.helper().stage(model.restricted_to(self._proper), Tolerance(None, _ROUGH), None)
            if evaluation.converged:
                self.start_at(dataclasses.replace(evaluation, policy=self._proper))
                if not self._is_cut_short:
                    self._charge = min(FIRST_CHARGE, 1 / self.steps)
                    return
        self._centre = Centre(model, ceiling * (np.arange(owned.start, owned.stop) < model.n_states - 1))
        self._charge = self._leak = FIRST_CHARGE
        first = model.with_own_costs(self._centre.advantages().values).with_discount(1 - self._leak)
        self._take(self._run.stage(first, Tolerance(None, _ROUGH), None, self._lift))

    def start_at(self, outcome: Outcome) -> None:
        self._charge = self._leak = LEAST_LEAK
        self._take(outcome)
        self._leak = min(max(_STRIDE / self.steps, LEAST_LEAK), FIRST_CHARGE)

    def go_on(self, accuracy: float, least_steps: float) -> Outcome:
        """Until V is within about ``accuracy`` of each state's scale, if no better policy takes more steps."""
        model = self._model
        while (ending := early_ending(self._run.stop, False) or self._failure) is None:
            found, steps = self._centre.advantages(), max(self.steps, least_steps)
            gaps, errors = np.abs(found.values[least_pairs(model, found.values)]), found.errors[self._policy]
            left = greatest_share(model, np.maximum(gaps - _ROUNDINGS * errors, 0), self._scales)
            if not self._is_cut_short and max(left, self._charge) * steps <= accuracy:
                return self._outcome(
                    Ending("converged", f"converged after {self._rounds} rounds of ever less discount")
                )
            if self._rounds >= _MOST_ROUNDS or (self._is_cut_short and self._leak < _LAST_LEAK):
                return self._outcome(TOO_LONG)
            self._charge = min(self._charge, max(self._charge * _STRIDE, accuracy / steps / 10))
            self._leak = max(min(self._leak, _STRIDE / steps), LEAST_LEAK)
            margins = np.maximum(self._charge * self._scales, LEAST_MARGIN) + errors
            costs = found.values + at_pairs(model, margins)
            self._take(correction(self._run, model, costs, margins / 2, self._leak, self._policy, self._lift))
        return self._outcome(ending)

    @property
    def _is_cut_short(self) -> bool:
        """Whether the discount, and not the policy, ends the process."""
        return self.steps * self._leak > 0.1

    def _take(self, round_: Outcome) -> None:
        """Add a round's correction, and measure its policy."""
        run, model, policy, status = self._run, self._model, round_.policy, round_.ending.status
        self._centre.add(round_.value)
        self._policy, self._rounds, self._failure = policy, self._rounds + 1, None
        if status not in ("converged", "precision"):
            is_beyond_reach = status == "stalled" and self._leak < FIRST_CHARGE and run.settings.method != "ipi"
            self._failure = TOO_LONG if is_beyond_reach else round_.ending
            return
        self._scales, is_free = scales_at(model, self._centre.value, policy)
        self.steps = min(weighted_steps(run, model, policy, self._scales * ~is_free, self._leak), 1 / self._leak)
        fall = greatest_share(model, np.minimum(round_.value, 0) * ~is_free, self._scales)
        if fall > _COLLAPSE and not self._is_cut_short:
            # V may now be mostly what is left of the last centre, and rounds would shed that by a few digits each.
            chain = model.restricted_to(policy).with_discount(1 - max(self._leak * _STRIDE, LEAST_LEAK))
            evaluation = run.helper().stage(chain, Tolerance(None, _ROUGH), np.zeros(len(policy)))
            self._centre = Centre(model, evaluation.value)
            self._scales, is_free = scales_at(model, self._centre.value, policy)
        self._centre.clear(is_free)

    def _outcome(self, ending: Ending) -> Outcome:
        with closing(Iterate(self._model, skipping=False)) as iterate:
            iterate.value[:] = self._centre.value
            iterate.improve_policy()
            best_q, residual = iterate.best_q.copy(), iterate.residual
            iterate.policy[:], iterate.proper_policy = (
                self._policy,
                None if self._proper is None else self._proper.copy(),
            )
            make_proper(iterate)
            return Outcome(iterate.value, iterate.policy, best_q, ending, residual, np.inf, residual)


def weighted_steps(run: Run, model: MDP, policy: np.ndarray, scales: np.ndarray, leak: float) -> float:
    """Roughly the most steps that the policy takes, each counted by its scale over that of the start. Collective."""
    chain, allowed = model.restricted_to(policy), np.maximum(scales / 4, LEAST_MARGIN)
    outcome = correction(run.helper(), chain, scales, allowed, leak, np.arange(len(policy)))
    if outcome.ending.status not in ("converged", "precision"):
        return np.inf
    return max(greatest_share(model, outcome.value, np.where(scales > 0, scales, np.inf)), 1.0)
