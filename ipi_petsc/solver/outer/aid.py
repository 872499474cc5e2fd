"""Help that a named method did not ask for: when it is given, and the record of it.

A method first runs as printed. It is *refined* when only states far smaller than the others are left to settle, whose
gaps a norm over all states cannot see: the steps then leave out the gaps of the settled states. It is *rescued* after
a stall, by steps of value iteration or, without a discount, by a discount that falls to nothing.
"""

import dataclasses
import math
from typing import Any

from ipi_petsc.solver.outer.endings import Ending
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.tolerance import Assessment
from ipi_petsc.solver.records import StepRecord
from ipi_petsc.solver.settings import Settings

_NEAR_ROUNDING = 100  # times the rounding of the largest values
_MOST_STEPS_TO_HALVE = 1000  # a slower fall could not gain 16 digits within the default max_iter
KSP_DID_NOTHING = "the KSP did nothing but fail, and value iteration did all the work"
_SMALL_STATES = "later steps worked on the states with small values alone"
STEP_REPLACED = "value iteration step instead: the inner solve broke down"
_SWEEPS = "the method had stalled, and Bellman sweeps went on"


class Aid:
    """One for a whole run. Without ``settings`` everything is allowed and nothing recorded, as for auto."""

    def __init__(self, settings: Settings | None = None) -> None:
        self._is_watching = settings is not None and settings.method in ("ipi", "pi", "opi")
        self.may_rescue = settings is None or not self._is_watching or settings.sweeps != 0
        self.is_refining = not self._is_watching
        self.is_sweeping = False
        self.sweeps_would_help = False  # the step says so, once it has met the kind of stagnation that they cure
        self.record: dict[str, Any] | None = None
        self._step = 0
        self.start_subproblem()

    def start_subproblem(self) -> None:
        self._residual = self._residual_to_halve = math.inf
        self._halved_at = self._step

    def for_step(self, found: Assessment, iterate: Iterate, step: int) -> Assessment:
        """What the method is to work on. As printed, that is the gap of every state."""
        before = self._residual
        self._residual = iterate.residual
        self._step = step
        if iterate.residual < self._residual_to_halve / 2:
            self._residual_to_halve = iterate.residual
            self._halved_at = step
        if step - self._halved_at > _MOST_STEPS_TO_HALVE:
            self._start_sweeping()
        if self.is_refining or not _leaves_out_gaps(found, iterate):
            return found
        rounding = iterate.rows.rounding.typical * (2 * iterate.magnitude + iterate.residual)
        has_levelled_off = iterate.residual <= _NEAR_ROUNDING * rounding and iterate.residual >= before
        self.is_refining = iterate.residual <= rounding or has_levelled_off
        return found if self.is_refining else dataclasses.replace(found, rhs=iterate.gap, excess=iterate.residual)

    def before_step(self, found: Assessment, iterate: Iterate) -> None:
        if _leaves_out_gaps(found, iterate):
            self.note("refined", _SMALL_STATES)

    def takes_over(self, ending: Ending, found: Assessment, iterate: Iterate) -> bool:
        """Whether a loop that would end so is to go on with more help."""
        if ending.converged or ending.is_cut_short:
            return False
        if not self.is_refining and _leaves_out_gaps(found, iterate):
            self.is_refining = True
            return True
        return self._start_sweeping()

    def _start_sweeping(self) -> bool:
        if self.is_sweeping or not (self.sweeps_would_help and self.may_rescue):
            return False
        self.is_refining = self.is_sweeping = True
        return True

    def note_sweeps(self) -> None:
        self.note("rescued", _SWEEPS)

    def note(self, kind: str, cause: str) -> None:
        """The place is that of the first help, and the kind and the cause are those of the first rescue, if any."""
        if not self._is_watching:
            return
        if self.record is None:
            self.record = {"kind": kind, "step": self._step, "residual": self._residual, "cause": cause}
        elif kind == "rescued" and self.record["kind"] != kind:
            self.record |= {"kind": kind, "cause": cause}

    def report(self, history: list[StepRecord]) -> dict[str, Any] | None:
        """``Solution.aid``."""
        if self.record and history and all(record.note == STEP_REPLACED for record in history):
            return self.record | {"cause": KSP_DID_NOTHING}
        return self.record


def describe_aid(aid: dict[str, Any]) -> str:
    return f"{aid['kind']} from step {aid['step']}, where the residual was {aid['residual']:.2e}: {aid['cause']}"


def _leaves_out_gaps(found: Assessment, iterate: Iterate) -> bool:
    return bool(found.unsettled) and found.excess < iterate.residual
