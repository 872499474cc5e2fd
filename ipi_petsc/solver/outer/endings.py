"""How a run can end."""

from typing import NamedTuple

from ipi_petsc.runtime.stopping import StopRequest
from ipi_petsc.solver.records import StepRecord

INNER_TROUBLE = ("max_iter", "breakdown", "diverged", "nan", "missed")  # the statuses of an inner solve that failed


class Ending(NamedTuple):
    status: str
    reason: str

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def is_cut_short(self) -> bool:
        """By the user, or by one of the user's limits."""
        return self.status in ("interrupted", "time_limit", "max_iter", "callback")

    @property
    def ran_its_course(self) -> bool:
        """It got as far as double precision lets it, whether or not that meets the tolerance."""
        return self.status in ("converged", "precision")


BY_CALLBACK = Ending("callback", "the callback asked to stop")


def early_ending(stop: StopRequest, callback_stopped: bool = False) -> Ending | None:
    """Collective."""
    if callback_stopped:
        return BY_CALLBACK
    return stopped_ending(stop) if stop.poll() else None


def stopped_ending(stop: StopRequest) -> Ending:
    if stop.request:
        return Ending(*stop.request)
    if name := stop.signal_name:
        return Ending("interrupted", f"interrupted by {name}; with a checkpoint, such a run can be resumed")
    return Ending("time_limit", "the time limit was reached; raise time_limit, or resume from a checkpoint")


def missed_steps(history: list[StepRecord]) -> list[StepRecord]:
    """Those whose inner solve missed the forcing rule."""
    return [record for record in history if record.inner_status in INNER_TROUBLE]


def inner_remark(history: list[StepRecord]) -> str:
    if not (missed := missed_steps(history)):
        return ""
    return f" ({len(missed)} inner solves missed the forcing rule, the last by {missed[-1].inner_status})"
