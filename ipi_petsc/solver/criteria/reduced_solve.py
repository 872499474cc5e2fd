"""Solving a reduced problem, and proving a bound on the error of its answer.

Without a discount, it is a stochastic shortest path problem (D. P. Bertsekas and J. N. Tsitsiklis, An analysis of
stochastic shortest path problems, Mathematics of Operations Research 16, 1991). A small residual then proves nothing,
since the errors of all the steps until the end add up.

The outer loop first tries the model as it is. That works if every policy that it meets ends soon. If it fails, or if no
close bound can be proved, a model without choices is solved by Gaussian elimination, and any other under a discount
that falls to nothing.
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
from ipi_petsc.solver.criteria.base_value import LEAST_KILLING_RATE, greatest_share, scales_at
from ipi_petsc.solver.criteria.plateaus import plateaus_of
from ipi_petsc.solver.criteria.proof import Claim, Effort, lower_bounds, radii, upper_bounds
from ipi_petsc.solver.criteria.reduction import Problem, Reduction
from ipi_petsc.solver.criteria.vanishing_discount import FIRST_PENALTY, TOO_LONG, VanishingDiscount, weighted_steps
from ipi_petsc.solver.linear.stiff import factored
from ipi_petsc.solver.outer.endings import Ending, early_ending
from ipi_petsc.solver.outer.tolerance import DEFAULT_RTOL, ERROR_FACTOR, Tolerance
from ipi_petsc.solver.run import Lift, Run, Solved

_AIM = 10  # times rtol: the accuracy that the vanishing discount aims at
_FLATNESS = 100  # states whose values differ by less than so many margins of the proof count as one plateau
# A proof's candidates are found under a discount so slight that it ends only this share of the runs.
_KILLED_SHARE = 1e-3
_GUESSED_SHARE = 0.03  # of rtol: the first guess at the relative error, for the proof by components
_TRIES = 3
_LONGER = 1e4  # each further try allows for policies that take so many times more steps
_MOST_STEPS = 1e21  # with more, the margin for a step is below the last digit that a ``BaseValue`` holds


class _Proof(NamedTuple):
    bounds: np.ndarray  # on the error of each own state
    is_close: bool  # whether they are within the accuracy that the tolerance stands for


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
    solved, bounds = ReducedSolve(run, reduction, run.users_tolerance(), shown).solve(start)
    value, policy = shown(solved.value, solved.policy)
    return Answer(value, policy, solved.ending, solved.residual, float(bounds.max()), solved.atol, bounds[model.own])


class ReducedSolve:
    """``lift`` turns its iterates into what callbacks and checkpoints see. All methods are collective."""

    def __init__(self, run: Run, reduction: Reduction, tolerance: Tolerance, lift: Lift | None = None) -> None:
        self._run = run
        self._reduction = reduction
        self._tolerance = tolerance
        self._lift = lift
        self._model = reduction.model
        self._rtol = tolerance.rtol or DEFAULT_RTOL
        self._no_proof = _Proof(np.full(len(self._model.owned), np.inf), False)

    def solve(self, start: np.ndarray | None = None) -> tuple[Solved, np.ndarray]:
        """Return the answer, and a bound on the error of each state of the whole model.

        The bound holds for the value of the answer's policy too.
        """
        run = self._run
        reduction = self._reduction
        method = self._run.settings.method
        solved = run.solve(self._model, self._tolerance, start, self._lift, reduction.proper)
        if self._model.discount < 1:
            return solved, reduction.spread(np.full(len(solved.value), solved.error_bound), 0.0)
        # vi and opi get no second attempt, and nor does a solve that was stopped.
        is_last = method in ("vi", "opi") or solved.ending.is_cut_short
        proof = self._no_proof
        if is_last or solved.ending.ran_its_course:
            solved, proof = self._proved(solved, may_replace=not is_last)
        if not proof.is_close and not is_last:
            solved, proof = self._eliminated(solved) or self._with_aid(solved, proof)
        if not proof.is_close and solved.ending.ran_its_course:
            solved.ending = early_ending(run.stop) or (TOO_LONG if solved.converged else solved.ending)
        return solved, reduction.spread(proof.bounds, 0.0)

    def _with_aid(self, solved: Solved, proof: _Proof) -> tuple[Solved, _Proof]:
        """Go on under a vanishing discount. That is no part of a named method, so it is recorded as aid."""
        aid = self._run.aid
        if solved.ending.ran_its_course:
            aid.note("refined", "the proof needed more digits, which rounds under a falling discount gave")
        elif aid.may_rescue:
            aid.note("rescued", "the method had stalled, and went on under a discount that fell to nothing")
        else:
            return solved, proof
        return self._by_vanishing_discount(None if proof is self._no_proof else solved)

    def _by_vanishing_discount(self, close: Solved | None) -> tuple[Solved, _Proof]:
        """Start from ``close``, which lacks only its last digits, or else from a value above V*."""
        rounds = VanishingDiscount(self._run, self._model, self._reduction.proper, self._lift)
        steps = 1.0
        if close and close.converged:
            rounds.start_at(close)
        else:
            rounds.start_from_above(self._upper_start())
        # The proof fails if another policy takes far more steps than this one, and that policy may even be better.
        # So each try assumes more steps, and therefore a smaller penalty.
        for _ in range(_TRIES):
            solved = rounds.go_on(_AIM * self._rtol, steps)
            if not solved.converged:
                return solved, self._no_proof
            steps = max(steps, rounds.steps)
            if (proof := self._prove_each_side(solved, steps)).is_close:
                break
            steps *= _LONGER
        return solved, proof

    def _claim(self, solved: Solved) -> Claim:
        scales = scales_at(self._model, solved.value, solved.policy)[0]
        return Claim(self._model, solved.value, solved.policy, scales, self._reduction.proper is not None)

    @proving()
    def _proved(self, solved: Solved, may_replace: bool) -> tuple[Solved, _Proof]:
        """Try the proofs from the cheapest to the costliest, until one is close.

        With ``may_replace``, Gaussian elimination may give an answer of its own in place of this one.
        """
        if not solved.residual < 1e280 or self._run.stop.poll():
            return solved, self._no_proof
        # The one-sided proof needs an accurate solve, which is cheap only if the last one needed no KSP. Otherwise
        # the two rough solves of ``_prove_each_side`` take less time.
        is_cheap = all(step.solver in ("exact", "components") for step in self._run.history[-1:])
        if is_cheap and (quick := self._proof_by_components(solved)):
            return solved, quick
        claim = self._claim(solved)
        first = self._judged(solved, claim.scales, radii(self._run, claim, is_cheap))
        if first.is_close or (first is not self._no_proof and not solved.converged):
            return solved, first
        if may_replace and (eliminated := self._eliminated(solved, only_if_cheap=True)) and eliminated[1].is_close:
            return eliminated
        second = self._prove_each_side(solved)
        return solved, first if second is self._no_proof else second

    def _proof_by_components(self, solved: Solved) -> _Proof | None:
        """It takes about one pass, and succeeds only if V is right to its last few digits."""
        if not (solved.converged and self._model.comm.size == 1 and can_decompose(self._model)):
            return None
        pairs = self._model.pairs.listed()
        guess = _GUESSED_SHARE * min(self._rtol, DEFAULT_RTOL)
        bounds = radii_by_components(pairs, self._run.components(pairs), solved.value, solved.policy, guess)
        if bounds is None:
            return None
        # A scale is at least the modulus of the policy's value, which is within the bound of V.
        share = greatest_share(self._model, bounds, np.abs(solved.value) - bounds)
        return _Proof(bounds, True) if share <= ERROR_FACTOR * self._rtol else None

    @proving()
    def _prove_each_side(self, solved: Solved, steps: float | None = None) -> _Proof:
        """Bound V* - V from above and from below, by a solve for each. A converged V is then moved between the bounds.

        Residuals of opposite signs cancel along a path. These bounds keep the signs, and so can be far closer than one
        that adds up the moduli.
        """
        run = self._run
        claim = self._claim(solved)
        steps = steps or weighted_steps(run, self._model, claim.policy, claim.scales, 0.0)
        if not steps < _MOST_STEPS:
            return self._no_proof
        killing_rate = _KILLED_SHARE / steps
        farthest = 0.5 if solved.converged else math.inf
        effort = Effort(self._rtol / steps, killing_rate if killing_rate > LEAST_KILLING_RATE else 0.0, farthest)
        if (above := upper_bounds(run, claim, effort)) is None:
            return self._no_proof
        plateaus = plateaus_of(self._model, claim.value, claim.scales, max(_FLATNESS * effort.margin, 4 * EPS))
        below = None
        if plateaus:
            below = lower_bounds(run, claim, effort._replace(farthest=ERROR_FACTOR * self._rtol), plateaus)
        if below is None:
            below = lower_bounds(run, claim, effort)
        if below is None:
            return self._no_proof
        if solved.converged and self._tolerance.rtol is not None:
            solved.value = solved.value + np.clip(0.0, below, above)
        moved = solved.value - claim.value
        rounding = 2 * EPS * np.maximum(np.abs(below), np.abs(above))
        return self._judged(solved, claim.scales, np.maximum(above - moved, moved - below) + rounding)

    def _upper_start(self) -> float:
        """A constant above every value of the first, discounted round, so that no policy gains by delaying the end."""
        problem = self._reduction.problem
        ends = np.concatenate([problem.known, [] if problem.stop_costs is None else problem.stop_costs])
        dearest_step = 0.0
        if (problem.costs > 0).any():
            pairs = self._model.pairs.listed()
            dearest_step = self._model.comm.max(pairs.costs[pairs.cheapest_pairs()].max(initial=0.0))[0]
        return ends.max(initial=0.0, where=np.isfinite(ends)) + dearest_step / FIRST_PENALTY

    def _eliminated(self, solved: Solved, only_if_cheap: bool = False) -> tuple[Solved, _Proof] | None:
        """A model without choices is one linear system, which Gaussian elimination solves however long the process
        takes.

        None if the model has choices, or if the elimination would take too much.
        """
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
            return dataclasses.replace(solved, ending=Ending("precision", reason)), self._no_proof
        # The reduction has rounded the rows that lead to the end or into a merged state.
        share = factors.relative_error + 2 * model.n_states * model.rows.rounding.of_merging
        scales = (paid + earned)[model.own]
        residual = model.comm.max(2 * share * scales.max(initial=0.0))[0]
        ending = Ending("converged", "converged: the chain was solved by elimination")
        solved = Solved((paid - earned)[model.own], solved.policy, solved.best_q, ending, residual, math.inf, residual)
        return solved, self._judged(solved, scales, np.maximum(share * scales, SMALLEST_NORMAL))

    def _judged(self, solved: Solved, scales: np.ndarray, bounds: np.ndarray | None) -> _Proof:
        """Say whether these bounds are close enough.

        ``scales`` are lower bounds on the states' scales. Better ones take a solve, and are found only if they may
        help.
        """
        model, atol = self._model, self._tolerance.atol
        if bounds is None or model.comm.any(not np.isfinite(bounds).all()):
            return self._no_proof
        share = ERROR_FACTOR * max(self._rtol, EPS)
        if (atol is not None and solved.residual <= atol) or greatest_share(model, bounds, scales) <= share:
            return _Proof(bounds, True)
        costs = model.pairs.costs_of(solved.policy)
        # Where costs of both signs cancel, the true scales are far above what the values show.
        if not all(model.comm.max((costs > 0).any(), (costs < 0).any())):
            return _Proof(bounds, False)
        chain = model.restricted_to(solved.policy).with_own_costs(np.abs(costs)).with_discount(1 - LEAST_KILLING_RATE)
        totals = self._run.helper().solve(chain, Tolerance(None, 1e-4), np.zeros(len(costs)))
        is_close = totals.converged and greatest_share(model, bounds, np.maximum(totals.value, scales)) <= share
        return _Proof(bounds, is_close)
