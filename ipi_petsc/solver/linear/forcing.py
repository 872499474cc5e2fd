"""The α-forcing rule as a KSP convergence test.

It is the stopping rule of inexact Newton methods: R. S. Dembo, S. C. Eisenstat and T. Steihaug, SIAM Journal on
Numerical Analysis 19, 1982.
"""

import math
from typing import Any

from ipi_petsc.runtime.layout import largest
from ipi_petsc.runtime.ledger import log_event
from ipi_petsc.runtime.stopping import StopRequest
from ipi_petsc.solver.linear.system import PolicySystem
from ipi_petsc.solver.linear.watched_rows import WatchedRows

# PETSc's converged reasons by number, since their names differ between versions.
_ITERATING = 0
_CONVERGED_RTOL = 2
_DIVERGED_ITS = -3
_DIVERGED_DTOL = -4
_DIVERGED_BREAKDOWN = -5
_DIVERGED_NAN = -9
BLOW_UP = 1e12  # times the first residual
_FEWEST_FOR_A_RATE = 5
_BENEFIT_OF_DOUBT = 3


class ForcingTest:
    """Stops at the first iterate δ with ‖b - (I - γPπ)δ‖ ≤ target, judged on the true residual.

    That residual costs a product, so two cheaper tests come first, which can only rule an iterate out. Where the KSP
    carries the residual's 2-norm, ‖r‖∞ ≥ ‖r‖₂/√n. And ‖r‖∞ is at least its entry in any of the ``WatchedRows``.
    A ``lazy`` test instead waits until the last ratio ‖r‖∞/‖r‖₂ predicts success: it may stop late, but never early.
    A custom test replaces PETSc's own, so NaN and divergence are ours to catch.
    """

    def __init__(self, system: PolicySystem, stop: StopRequest, lazy: bool, in_two_norm: bool = False) -> None:
        self._system = system
        self._stop = stop
        self._lazy = lazy
        self._in_two_norm = in_two_norm
        self.rhs, self.iterate, self.residual = (system.new_vector() for _ in range(3))
        self.carries_two_norm = False
        self.holds_solution = False  # the KSP's own vector is the iterate, and building one would spoil it
        self._watched = None if lazy or in_two_norm else WatchedRows(system)
        self._least_ratio = self._ratio = (1 - 1e-6) / (1 if in_two_norm else math.sqrt(system.model.n_states))
        self._ratio_at_success = 1.0
        self.deadline: int | None = None  # the iteration by which the rate so far must point to success
        self.observer: Any = None  # called with the iteration, once its residual is built
        self._event = log_event("MDPForcingTest")

    def close(self) -> None:
        self.observer = None
        for vector in (self.rhs, self.iterate, self.residual):
            vector.destroy()

    def start(self, rhs_norm: float, target: float, last_call: int | None = None, finds_best: bool = False) -> None:
        """``rhs_norm`` is the ∞-norm. ``last_call`` ends the solve as a breakdown at that call of the test.

        With ``finds_best`` no iterate's norm is left unknown, and ``best_call`` is then that of the least.
        """
        self._calls = 0
        self._last_call = last_call
        self._finds_best = finds_best
        self.best_call = 0
        self._least_norm = math.inf
        self.knows_best = True
        self.verdict: str | None = None
        self.norm = rhs_norm
        self._target = target
        self._first_carried: float | None = None
        self._least_carried: list[float] = []  # so far, after each iteration
        if self._watched:
            with self._event:
                self._watched.choose(self.rhs.array_r)

    def is_met_by(self, solution: Any) -> bool:
        """For the vector that a KSP has ended with."""
        with self._event:
            solution.copy(self.iterate)
            return self._measure()

    def _measure(self) -> bool:
        """Build the true residual of ``iterate`` and its ∞-norm, and return whether it meets the rule."""
        self._system.matrix.mult(self.iterate, self.residual)
        self.residual.aypx(-1.0, self.rhs)
        self.norm = self._system.model.comm.max(largest(self.residual.array_r))[0]
        return bool((self.residual.norm() if self._in_two_norm else self.norm) <= self._target)

    def __call__(self, ksp: Any, iteration: int, carried: float) -> int:
        with self._event:
            return self._reason(ksp, iteration, carried)

    def _reason(self, ksp: Any, iteration: int, carried: float) -> int:
        self._calls += 1
        if not math.isfinite(carried):
            return self._end("nan", _DIVERGED_NAN)
        if self._first_carried is None:
            self._first_carried = carried or math.inf
            if iteration == 0:  # δ = 0, whose residual is known
                self._least_norm = carried if self.carries_two_norm else self.norm
                self._learn_ratio(carried, most=self._ratio_at_success)
                return _ITERATING
        is_last = self._calls == self._last_call
        if self._build_unless_ruled_out(ksp, carried, is_needed=is_last or bool(self.observer)):
            is_met = self._measure()
            if self.observer:
                self.observer(iteration)
            self._learn_ratio(carried)
            if is_met:
                self._ratio_at_success = self._ratio
                return self._end("converged", _CONVERGED_RTOL)
            if not math.isfinite(self.norm):
                return self._end("nan", _DIVERGED_NAN)
            if self._watched:
                self._watched.choose(self.residual.array_r)
        elif not self.carries_two_norm:
            self.knows_best = False
        if is_last:
            return self._end("breakdown", _DIVERGED_BREAKDOWN)
        if (norm := carried if self.carries_two_norm else self.norm) < self._least_norm:
            self.best_call = self._calls
            self._least_norm = norm
        if self._is_hopeless(iteration, carried):
            return self._end("max_iter", _DIVERGED_ITS)
        if carried > BLOW_UP * self._first_carried:
            return self._end("diverged", _DIVERGED_DTOL)
        return self._end("stopped", _DIVERGED_ITS) if self._stop.poll() else _ITERATING

    def _build_unless_ruled_out(self, ksp: Any, carried: float, is_needed: bool) -> bool:
        """Return whether ``iterate`` is now the KSP's, and is to be measured."""
        if not is_needed and self.carries_two_norm and carried * self._ratio > self._target:
            return False
        if self.holds_solution:
            solution = ksp.getSolution()
            solution.copy(self.iterate)
            solution.destroy()
        else:
            ksp.buildSolution(self.iterate)
        if is_needed or self._finds_best or not self._watched:
            return True
        return not self._watched.exceed(self._target, self.iterate.array_r, self.rhs.array_r)

    def _is_hopeless(self, iteration: int, carried: float) -> bool:
        """By the rate over the later half of the iterations."""
        least = self._least_carried
        least.append(min([carried, *least[-1:]]))
        if self.deadline is None or len(least) < _FEWEST_FOR_A_RATE or not least[-1]:
            return False
        window = len(least) // 2
        rate = (least[-1] / least[-1 - window]) ** (1 / window)
        return least[-1] * rate ** (self.deadline - iteration) * self._ratio > _BENEFIT_OF_DOUBT * self._target

    def _learn_ratio(self, carried: float, most: float = 1.0) -> None:
        if self._lazy and carried > 0:
            self._ratio = max(self._least_ratio, min(0.9 * self.norm / carried, most))

    def _end(self, verdict: str, reason: int) -> int:
        self.verdict = verdict
        return reason
