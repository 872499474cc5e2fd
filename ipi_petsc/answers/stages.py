"""A later stage of a horizon, as a solution of its own."""

import dataclasses
import numbers
from typing import Any, TypeVar

from ipi_petsc.answers.fields import SolutionFields
from ipi_petsc.errors import OptionError

SomeSolution = TypeVar("SomeSolution", bound=SolutionFields)


def checked_stage(stage: Any, horizon: int | None) -> int:
    """A negative one counts from the end."""
    if horizon is None:
        raise OptionError("stage needs a solve with a horizon")
    if isinstance(stage, bool) or not isinstance(stage, numbers.Integral) or not -horizon <= int(stage) < horizon:
        raise OptionError(f"stage must be a whole number below the horizon of {horizon:,}, not {stage!r}")
    return int(stage) % horizon


def from_stage(solution: SomeSolution, stage: int | None) -> SomeSolution:
    """What a solve with only the stages that are left would give."""
    if stage is None:
        return solution
    stage = checked_stage(stage, solution.horizon)
    values = solution.stage_values
    policies = solution.stage_policies
    left = (solution.horizon or 0) - stage
    if values is None or policies is None:
        if stage or not solution.converged:
            raise OptionError(f"stage {stage} was not kept: solve with keep_stages=True")
        return solution
    if (first := len(policies) - left) < 0:
        raise OptionError(f"the solve was stopped with only its last {len(policies):,} stages done")
    later: dict[str, Any] = {"stage_values": values[first:], "stage_policies": policies[first:], "horizon": left}
    return dataclasses.replace(solution, value=values[first], policy=policies[first], **later)
