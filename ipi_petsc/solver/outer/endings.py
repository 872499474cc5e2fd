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


def early_ending(stop: StopRequest, callback_stopped: bool = False) -> Ending | None:
    """Collective."""
    if callback_stopped:
        return Ending("callback", "the callback asked to stop")
    return stopped_ending(stop) if stop.poll() else None


def stopped_ending(stop: StopRequest) -> Ending:
    if name := stop.signal_name:
        return Ending("interrupted", f"interrupted by {name}; with a checkpoint, such a run can be resumed")
    return Ending("time_limit", "the time limit was reached; raise time_limit, or resume from a checkpoint")


def inner_remark(history: list[StepRecord]) -> str:
    troubled = [record.inner_status for record in history if record.inner_status in INNER_TROUBLE]
    return f" ({len(troubled)} inner solves missed the forcing rule, the last by {troubled[-1]})" if troubled else ""
