"""Solving a reduced problem, and proving its answer.

Undiscounted, the outer loop first tries the model as it is, which suits a process that ends soon under any policy that
it meets. If that fails, or cannot be proved, the value is approached under a discount that falls to nothing.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ipi_petsc.graph.decomposition import can_decompose, radii_by_components
from ipi_petsc.kernels.rows import EPS, SMALLEST_NORMAL
from ipi_petsc.model.linalg.sparse import row_lengths, without_diagonal
from ipi_petsc.runtime.ledger import proving
from ipi_petsc.solver.criteria.answer import Answer
from ipi_petsc.solver.criteria.approach import FIRST_CHARGE, TOO_LONG, Approach, weighted_steps
from ipi_petsc.solver.criteria.centre import LEAST_KILLING_RATE, greatest_share, scales_at
from ipi_petsc.solver.criteria.plateaus import plateaus_of
from ipi_petsc.solver.criteria.proof import Claim, Effort, ceiling_over, floor_under, radii
from ipi_petsc.solver.criteria.reduction import Problem, Reduction
from ipi_petsc.solver.linear.stiff import factored
from ipi_petsc.solver.outer.endings import Ending, early_ending
from ipi_petsc.solver.outer.tolerance import DEFAULT_RTOL, PROMISE, Tolerance
from ipi_petsc.solver.run import Lift, Outcome, Run

_AIM = 10  # times rtol
_FLATNESS = 100  # times the margin of a step; the charge, which tilts every plateau, is no larger
_KILLED_SHARE = 1e-3  # of the process, by the slight discount under which a proof's candidates are found
_GUESSED_SHARE = 0.03  # of rtol
_TRIES, _LONGER = 3, 1e4
_MOST_STEPS = 1e21  # then a margin is less than a centre's last digit


class _Proof(NamedTuple):
    bounds: np.ndarray  # on the error of each own state
    is_close: bool  # enough to keep the promise


def answer_of(run: Run, problem: Problem, maximize: bool, shift: np.ndarray | float = 0.0) -> Answer:
    """Solve a problem whose values, plus ``shift``, are the user's, or their negatives if they are to be maximised."""
    model = run.model
    sign = -1.0 if maximize else 1.0
    reduction = Reduction(problem, model.comm)
    start = run.users_start()

    def shown(own_value: np.ndarray, own_policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, policy = reduction.lift(own_value, own_policy)
        return 0.0 + sign * (value + shift)[model.own], problem.graph.pairs.actions_of(policy[model.own])

    start = None if start is None else reduction.lower(sign * model.comm.concatenate(start) - shift)
    outcome, bounds = Settling(run, reduction, run.users_tolerance(), shown).solve(start)
    value, policy = shown(outcome.value, outcome.policy)
    return Answer(value, policy, outcome.ending, outcome.residual, float(bounds.max()), outcome.atol, bounds[model.own])


class Settling:
    """All methods are collective."""

    def __init__(self, run: Run, reduction: Reduction, tolerance: Tolerance, lift: Lift | None = None) -> None:
        self._run = run
        self._reduction = reduction
        self._tolerance = tolerance
        self._lift = lift
        self._model = reduction.model
        self._rtol = tolerance.rtol or DEFAULT_RTOL
        self._no_proof = _Proof(np.full(len(self._model.owned), np.inf), False)

    def solve(self, start: np.ndarray | None = None) -> tuple[Outcome, np.ndarray]:
        """Also return a bound on the error of each state of the whole model, which holds for the policy's value too."""
        run = self._run
        reduction = self._reduction
        method = self._run.settings.method
        outcome = run.solve(self._model, self._tolerance, start, self._lift, reduction.proper)
        if self._model.discount < 1:
            return outcome, reduction.spread(np.full(len(outcome.value), outcome.error_bound), 0.0)
        # After a method that only sweeps, or a stop, the first stage's answer stands, whatever can be proved of it.
        is_last = method in ("vi", "opi") or outcome.ending.is_cut_short
        proof = self._no_proof
        if is_last or outcome.ending.ran_its_course:
            outcome, proof = self._proved(outcome, may_replace=not is_last)
        if not proof.is_close and not is_last:
            outcome, proof = self._eliminated(outcome) or self._helped(outcome, proof)
        if not proof.is_close and outcome.ending.ran_its_course:
            outcome.ending = early_ending(run.stop) or (TOO_LONG if outcome.converged else outcome.ending)
        return outcome, reduction.spread(proof.bounds, 0.0)

    def _helped(self, outcome: Outcome, proof: _Proof) -> tuple[Outcome, _Proof]:
        """By a falling discount, which is no part of a named method."""
        aid = self._run.aid
        if outcome.ending.ran_its_course:
            aid.note("refined", "the proof needed more digits, which rounds under a falling discount gave")
        elif aid.may_rescue:
            aid.note("rescued", "the method had stalled, and went on under a discount that fell to nothing")
        else:
            return outcome, proof
        return self._approached(None if proof is self._no_proof else outcome)

    def _approached(self, nearly: Outcome | None) -> tuple[Outcome, _Proof]:
        """From a value that lacks only its last digits, or else from above."""
        approach = Approach(self._run, self._model, self._reduction.proper, self._lift)
        steps = 1.0
        if nearly and nearly.converged:
            approach.start_at(nearly)
        else:
            approach.start_from_above(self._ceiling())
        # A proof fails where another policy can linger for much longer than this one. It may even be better for that.
        for _ in range(_TRIES):
            outcome = approach.go_on(_AIM * self._rtol, steps)
            if not outcome.converged:
                return outcome, self._no_proof
            steps = max(steps, approach.steps)
            if (proof := self._prove_each_side(outcome, steps)).is_close:
                break
            steps *= _LONGER
        return outcome, proof

    def _claim(self, outcome: Outcome) -> Claim:
        scales = scales_at(self._model, outcome.value, outcome.policy)[0]
        return Claim(self._model, outcome.value, outcome.policy, scales, self._reduction.proper is not None)

    @proving()
    def _proved(self, outcome: Outcome, may_replace: bool) -> tuple[Outcome, _Proof]:
        """By the cheapest proof that serves. ``may_replace`` lets elimination give an answer of its own."""
        if not outcome.residual < 1e280 or self._run.stop.poll():
            return outcome, self._no_proof
        # Where a KSP is needed, the two solves for each side take less, since their margins can be wider.
        is_cheap = all(step.solver in ("exact", "components") for step in self._run.history[-1:])
        if is_cheap and (quick := self._proved_by_components(outcome)):
            return outcome, quick
        claim = self._claim(outcome)
        first = self._judged(outcome, claim.scales, radii(self._run, claim, is_cheap))
        if first.is_close or (first is not self._no_proof and not outcome.converged):
            return outcome, first
        if may_replace and (eliminated := self._eliminated(outcome, only_if_cheap=True)) and eliminated[1].is_close:
            return eliminated
        second = self._prove_each_side(outcome)
        return outcome, first if second is self._no_proof else second

    def _proved_by_components(self, outcome: Outcome) -> _Proof | None:
        """In about one pass, if V is right to its last few digits."""
        if not (outcome.converged and self._model.comm.size == 1 and can_decompose(self._model)):
            return None
        pairs = self._model.pairs.listed()
        guess = _GUESSED_SHARE * min(self._rtol, DEFAULT_RTOL)
        bounds = radii_by_components(pairs, self._run.components(pairs), outcome.value, outcome.policy, guess)
        if bounds is None:
            return None
        # A scale is at least the modulus of the policy's value, which is within the bound of V.
        share = greatest_share(self._model, bounds, np.abs(outcome.value) - bounds)
        return _Proof(bounds, True) if share <= PROMISE * self._rtol else None

    @proving()
    def _prove_each_side(self, outcome: Outcome, steps: float | None = None) -> _Proof:
        """Gaps can add up to much more than V's error unless their signs are kept. A converged V is moved to fit."""
        run = self._run
        claim = self._claim(outcome)
        steps = steps or weighted_steps(run, self._model, claim.policy, claim.scales, 0.0)
        if not steps < _MOST_STEPS:
            return self._no_proof
        killing_rate = _KILLED_SHARE / steps
        farthest = 0.5 if outcome.converged else math.inf
        effort = Effort(self._rtol / steps, killing_rate if killing_rate > LEAST_KILLING_RATE else 0.0, farthest)
        if (above := ceiling_over(run, claim, effort)) is None:
            return self._no_proof
        plateaus = plateaus_of(self._model, claim.value, claim.scales, max(_FLATNESS * effort.margin, 4 * EPS))
        below = floor_under(run, claim, effort._replace(farthest=PROMISE * self._rtol), plateaus) if plateaus else None
        if below is None and (below := floor_under(run, claim, effort)) is None:
            return self._no_proof
        if outcome.converged and self._tolerance.rtol is not None:
            outcome.value = outcome.value + np.clip(0.0, below, above)
        moved = outcome.value - claim.value
        rounding = 2 * EPS * np.maximum(np.abs(below), np.abs(above))
        return self._judged(outcome, claim.scales, np.maximum(above - moved, moved - below) + rounding)

    def _ceiling(self) -> float:
        """Above the values of the first, discounted round, so that it has no reason to put off the end."""
        problem = self._reduction.problem
        ends = np.concatenate([problem.known, [] if problem.stop_costs is None else problem.stop_costs])
        dearest_step = 0.0
        if (problem.costs > 0).any():
            pairs = self._model.pairs.listed()
            dearest_step = self._model.comm.max(pairs.costs[pairs.cheapest_pairs()].max(initial=0.0))[0]
        return ends.max(initial=0.0, where=np.isfinite(ends)) + dearest_step / FIRST_CHARGE

    def _eliminated(self, outcome: Outcome, only_if_cheap: bool = False) -> tuple[Outcome, _Proof] | None:
        """A model without choices has only a linear system, which elimination solves however long the process takes."""
        model = self._model
        if model.has_choices() or self._run.settings.method == "ipi":
            return None
        chain = model.all_pairs().expanded()
        matrix = chain.matrix(model.n_states)
        moves = without_diagonal(matrix)
        exits = 1.0 * (row_lengths(matrix) == 0)
        factors = factored(moves, exits, self._run.stop, only_if_cheap)
        if factors is None:
            return None
        paid, earned = (factors.solve(np.maximum(sign * chain.payoffs, 0)).doubles() for sign in (1, -1))
        if not math.isfinite(paid.max() + earned.max()):
            reason = "double precision cannot hold this model's values: some exceed 1e308"
            return dataclasses.replace(outcome, ending=Ending("precision", reason)), self._no_proof
        # The reduction has rounded the rows that lead to the end or into a merged state.
        share = factors.relative_error + 2 * model.n_states * model.rows.rounding.of_merging
        scales = (paid + earned)[model.own]
        residual = model.comm.max(2 * share * scales.max(initial=0.0))[0]
        ending = Ending("converged", "converged: the chain was solved by elimination")
        outcome = Outcome(
            (paid - earned)[model.own], outcome.policy, outcome.best_q, ending, residual, math.inf, residual
        )
        return outcome, self._judged(outcome, scales, np.maximum(share * scales, SMALLEST_NORMAL))

    def _judged(self, outcome: Outcome, scales: np.ndarray, bounds: np.ndarray | None) -> _Proof:
        """``scales`` are lower bounds, which are raised only if they must be."""
        model, atol = self._model, self._tolerance.atol
        if bounds is None or model.comm.any(not np.isfinite(bounds).all()):
            return self._no_proof
        share = PROMISE * max(self._rtol, EPS)
        if (atol is not None and outcome.residual <= atol) or greatest_share(model, bounds, scales) <= share:
            return _Proof(bounds, True)
        costs = model.pairs.costs_of(outcome.policy)
        # Where costs of both signs cancel, the true scales are far above what the values show.
        if not all(model.comm.max((costs > 0).any(), (costs < 0).any())):
            return _Proof(bounds, False)
        chain = model.restricted_to(outcome.policy).with_own_costs(np.abs(costs)).with_discount(1 - LEAST_KILLING_RATE)
        totals = self._run.helper().solve(chain, Tolerance(None, 1e-4), np.zeros(len(costs)))
        is_close = totals.converged and greatest_share(model, bounds, np.maximum(totals.value, scales)) <= share
        return _Proof(bounds, is_close)
