"""Deciding when the outer loop ends, and saying why."""

import math
import zlib
from typing import NamedTuple

from ipi_petsc.kernels.rows import EPS
from ipi_petsc.runtime.stopping import StopRequest
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.tolerance import Assessment, Tolerance, leak_of, noise_of
from ipi_petsc.solver.settings import Settings
from ipi_petsc.solver.solution import StepRecord

_PATIENCE = 20
_AUTO_PATIENCE = 100  # its own safeguard acts first
_NEAR_NOISE = 100
_TRIES_AT_NOISE = 4
_MOST_REBASES = 8
_SLIGHT_LEAK, _FAILURES_AT_SLIGHT_LEAK = 1e-9, 3
_SETBACK, _ROUGH_STEPS_WITHOUT_GAIN = 1e5, 10
_INNER_TROUBLE = ("max_iter", "breakdown", "diverged", "nan", "missed")
_REMEDY = "try method auto, or another ksp_type or pc_type, or a smaller alpha"
_REMEDY_FOR_AUTO = "try method pi, whose factors may take more memory, or raise max_inner_iter, or a larger rtol"


class Ending(NamedTuple):
    status: str
    reason: str


CUT_SHORT = ("interrupted", "time_limit", "max_iter", "callback")  # the statuses of a run that the user ended
NEEDS_DIGITS = Ending("precision", "")  # not an end: the loop goes on after ``Iterate.rebase``


class StoppingRule:
    """A run has stalled after too many steps without progress.

    Progress is a fall of the residual or of the number of unsettled states, or a policy not seen before: policy
    iteration's residual can stay level for hundreds of useful steps.
    """

    def __init__(
        self, iterate: Iterate, stop: StopRequest, settings: Settings, tolerance: Tolerance, steps_before: int = 0
    ) -> None:
        self._iterate, self._stop, self._max_iter = iterate, stop, settings.max_iter
        self._tolerance, self._is_auto = tolerance, settings.method == "auto"
        self._patience: float = _AUTO_PATIENCE if self._is_auto else _PATIENCE
        self._tries_left: float = _TRIES_AT_NOISE
        if settings.method in ("vi", "opi"):
            # Near the end their gain in a step is less than one rounding.
            self._patience += 2 * max(settings.vi_alpha or 1, 1) / leak_of(iterate.mdp)
            self._tries_left = self._patience
        self._callback_stopped, self._steps_before = False, steps_before
        # An exact step can raise the residual by 1/(1 - γ)², so only more than that is divergence. auto bounds V.
        self._growth_allowed = math.inf if self._is_auto else 1e6 / leak_of(iterate.mdp) ** 2
        # With next to no discount, trouble is the sign of a policy that all but never ends. The criterion has a remedy.
        self._failures_left = math.inf
        if settings.method in ("auto", "pi") and iterate.mdp.discount == 1:
            self._failures_left = 1
        elif settings.method in ("auto", "pi") and tolerance.has_margins and leak_of(iterate.mdp) < _SLIGHT_LEAK:
            self._failures_left = _FAILURES_AT_SLIGHT_LEAK
        self._remedy = _REMEDY_FOR_AUTO if self._is_auto else _REMEDY
        self._policies: set[int] = set()
        self._revisited: set[int] = set()  # since the last progress
        self.best_value = iterate.value.copy()
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._first_residual = self._last_excess = self._mark = self._fewest_unsettled = math.inf
        self._best_rank = (math.inf, math.inf)
        self._idle = self._best_step = 0

    def stop_for_callback(self) -> None:
        self._callback_stopped = True

    def judge(self, state: Assessment, history: list[StepRecord]) -> Ending | None:
        """Collective."""
        residual = self._iterate.residual
        if state.converged:
            remark = "" if self._is_auto else inner_remark(history)
            return Ending("converged", f"converged: the Bellman residual {residual:.2e} meets the tolerance{remark}")
        if self._first_residual == math.inf:
            self._first_residual = residual
        at_noise = state.over_noise <= 1
        if (rank := (0.0 if at_noise else state.excess, residual)) < self._best_rank:
            self._best_rank, self._best_step = rank, len(history)
            self.best_value[:] = self._iterate.whole_value()

        if ending := early_ending(self._stop, self._callback_stopped):
            return ending
        if state.needs_digits:
            return self._more_digits()
        if not residual < self._growth_allowed * self._first_residual or self._has_overflowed(history):
            return Ending("diverged", f"the iteration diverged{inner_remark(history)}; {self._remedy}")
        if self._steps_before + len(history) >= self._max_iter:
            return Ending(
                "max_iter",
                f"the limit of {self._max_iter:,} outer steps was reached{inner_remark(history)}; "
                "raise max_iter (-max_iter_pi)",
            )
        self._failures_left -= self._has_failed(state, history)
        if self._failures_left <= 0:
            return Ending("stalled", f"stalled{inner_remark(history)}; {self._remedy}")
        self._tries_left -= at_noise
        self._idle += 1
        if self._made_progress(state, history):
            self._idle = 0
            self._revisited.clear()
        if self._tries_left >= 0 and self._idle <= self._patience:
            return None
        # Round a cycle of states, or of policies, roundings add up.
        if state.over_noise * leak_of(self._iterate.mdp) <= _NEAR_NOISE and self._tolerance.rtol is not None:
            return self._more_digits()
        if state.over_noise <= _NEAR_NOISE:
            magnitude = self._iterate.magnitude
            reachable = max(4 * noise_of(self._iterate) * magnitude, residual)
            return Ending(
                "precision",
                f"the tolerance {state.loosest:.1e} is below what double precision can reach for values of size "
                f"{magnitude:.1e}; use an atol of {reachable:.0e} or more, or none",
            )
        if len(self._revisited) > 1 and history[-1].alpha and not self._is_auto:
            return Ending(
                "stalled",
                f"stalled: it cycles among {len(self._revisited)} policies, because alpha {history[-1].alpha:g} leaves "
                "their values too rough to tell them apart; a smaller alpha ends that, and so does method auto",
            )
        return Ending("stalled", f"stalled: no progress in {self._idle} steps{inner_remark(history)}; {self._remedy}")

    def _more_digits(self) -> Ending:
        rtol = self._tolerance.rtol or 0.0
        if rtol < EPS:
            return Ending("precision", f"rtol {rtol:.1e} is below what double precision can hold; use 1e-15 or more")
        if self._iterate.rebases >= _MOST_REBASES:
            reason = f"double precision cannot settle this model to rtol {rtol:.1e}; error_bound still holds"
            return Ending("precision", reason)
        self._start_afresh()
        return NEEDS_DIGITS

    def _has_overflowed(self, history: list[StepRecord]) -> bool:
        """The step was dropped, so the next would be the same. auto takes another instead."""
        if not history or self._is_auto or history[-1].inner_status != "diverged":
            return False
        return not math.isfinite(history[-1].inner_residual or 0.0)

    def _has_failed(self, state: Assessment, history: list[StepRecord]) -> bool:
        """Whether the last inner solve gained no digit or, undiscounted, the steps have thrown many away."""
        before, self._last_excess = self._last_excess, state.excess
        if history and history[-1].inner_status in _INNER_TROUBLE:
            return not (history[-1].inner_residual or math.inf) < before / 10
        if self._iterate.mdp.discount < 1 or not history:
            return False
        if history[-1].alpha and len(history) - self._best_step > _ROUGH_STEPS_WITHOUT_GAIN:
            return True
        return _SETBACK * self._best_rank[1] < min(self._iterate.residual, self._first_residual)

    def _made_progress(self, state: Assessment, history: list[StepRecord]) -> bool:
        iterate = self._iterate
        troubled = bool(history) and history[-1].inner_status in _INNER_TROUBLE
        # A failed inner solve must gain 2%, or half of what as many steps of value iteration would.
        iterations = max(history[-1].inner_iterations, 1) if troubled else 1
        if state.excess < self._mark * max((1 - leak_of(iterate.mdp) / 2) ** iterations, 0.98 * troubled):
            self._mark = state.excess
            return True
        if state.unsettled < self._fewest_unsettled:
            self._fewest_unsettled = state.unsettled
            return True
        if (troubled and not self._is_auto) or not iterate.changes or state.over_noise <= _NEAR_NOISE:
            return False
        policy = hash(tuple(iterate.comm.allgather(zlib.crc32(iterate.policy.data))))
        is_new = policy not in self._policies
        (self._policies if is_new else self._revisited).add(policy)
        return is_new


def early_ending(stop: StopRequest, callback_stopped: bool) -> Ending | None:
    """Collective."""
    if callback_stopped:
        return Ending("callback", "the callback asked to stop")
    return stopped_ending(stop) if stop.poll() else None


def stopped_ending(stop: StopRequest) -> Ending:
    if name := stop.signal_name:
        return Ending("interrupted", f"interrupted by {name}; with a checkpoint, such a run can be resumed")
    return Ending("time_limit", "the time limit was reached; raise time_limit, or resume from a checkpoint")


def inner_remark(history: list[StepRecord]) -> str:
    troubled = [record.inner_status for record in history if record.inner_status in _INNER_TROUBLE]
    return f" ({len(troubled)} inner solves missed the forcing rule, the last by {troubled[-1]})" if troubled else ""
