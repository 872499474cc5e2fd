"""The α-forcing rule as a KSP convergence test."""

import math
from typing import Any

from ipi_petsc.runtime.layout import largest
from ipi_petsc.runtime.stopping import StopRequest
from ipi_petsc.solver.linear.system import PolicySystem

# PETSc's converged reasons by number, since their names differ between versions.
_ITERATING, _CONVERGED_RTOL, _DIVERGED_ITS, _DIVERGED_DTOL, _DIVERGED_BREAKDOWN, _DIVERGED_NAN = 0, 2, -3, -4, -5, -9
_BLOW_UP = 1e12
_FEWEST_FOR_A_RATE = 5
_BENEFIT_OF_DOUBT = 3


class ForcingTest:
    """Stops at the first iterate δ with ‖b - (I - γPπ)δ‖∞ ≤ target, judged on the true residual.

    Building that residual costs more than an iteration. Where the KSP carries its 2-norm, ‖r‖∞ ≥ ‖r‖₂/√n rules
    out most iterates for free. A ``lazy`` test also waits until the last ratio ‖r‖∞/‖r‖₂ predicts success:
    it may stop late, but never early. A custom test replaces PETSc's own, so NaN and divergence are ours to catch.
    """

    def __init__(self, system: PolicySystem, stop: StopRequest, lazy: bool) -> None:
        self._system, self._stop, self._lazy = system, stop, lazy
        self.rhs, self.iterate, self.residual = (system.new_vector() for _ in range(3))
        self.carries_two_norm = False
        self.holds_solution = False  # the KSP's own vector is the iterate, and building one would spoil it
        self._least_ratio = self._ratio = (1 - 1e-6) / math.sqrt(system.model.n_states)
        self._ratio_at_success = 1.0
        self.deadline: int | None = None  # the iteration by which the rate so far must promise success
        self.observer: Any = None  # called with the iteration, once its residual is built

    def close(self) -> None:
        self.observer = None
        for vector in (self.rhs, self.iterate, self.residual):
            vector.destroy()

    def start(self, rhs_norm: float, target: float, last_call: int | None = None) -> None:
        """``last_call`` ends the solve as a breakdown at that call of the test."""
        self._calls, self._last_call = 0, last_call
        self.best_call, self._least_norm = 0, math.inf
        self.verdict: str | None = None
        self.norm, self._target = rhs_norm, target
        self._first_carried: float | None = None
        self._least_carried: list[float] = []  # so far, after each iteration

    def measure(self) -> float:
        """Build the true residual of ``iterate``, and return its ∞-norm."""
        self._system.matrix.mult(self.iterate, self.residual)
        self.residual.aypx(-1.0, self.rhs)
        self.norm = self._system.model.comm.max(largest(self.residual.array_r))[0]
        return self.norm

    def __call__(self, ksp: Any, iteration: int, carried: float) -> int:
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
        if is_last or self.observer or not self.carries_two_norm or carried * self._ratio <= self._target:
            if self.holds_solution:
                solution = ksp.getSolution()
                solution.copy(self.iterate)
                solution.destroy()
            else:
                ksp.buildSolution(self.iterate)
            self.measure()
            if self.observer:
                self.observer(iteration)
            self._learn_ratio(carried)
            if self.norm <= self._target:
                self._ratio_at_success = self._ratio
                return self._end("converged", _CONVERGED_RTOL)
            if not math.isfinite(self.norm):
                return self._end("nan", _DIVERGED_NAN)
        if is_last:
            return self._end("breakdown", _DIVERGED_BREAKDOWN)
        if (norm := carried if self.carries_two_norm else self.norm) < self._least_norm:
            self.best_call, self._least_norm = self._calls, norm
        if self._is_hopeless(iteration, carried):
            return self._end("max_iter", _DIVERGED_ITS)
        if carried > _BLOW_UP * self._first_carried:
            return self._end("diverged", _DIVERGED_DTOL)
        return self._end("stopped", _DIVERGED_ITS) if self._stop.poll() else _ITERATING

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
