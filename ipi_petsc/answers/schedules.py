"""A policy that changes with the step: a solution that has stages, or a schedule of actions."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ipi_petsc.answers.matching import matched
from ipi_petsc.answers.solution import Solution
from ipi_petsc.errors import OptionError, warn_of_input
from ipi_petsc.model.arguments.frames import is_frame
from ipi_petsc.model.arguments.lookup import Names
from ipi_petsc.model.model import Model
from ipi_petsc.model.spaces.labels import listed
from ipi_petsc.model.spaces.space import without_objects
from ipi_petsc.model.spec import Spec


def policies_by_step(model: Model, given: Any, steps: int) -> Sequence[Any] | None:
    """At least so many, each as ``policy_of`` takes it; or None if ``given`` is one for all steps. Collective."""
    with model.comm.failing_together():
        if isinstance(given, Solution):
            return None if given.horizon is None else _of_solution(matched(given, model.spec)[0], steps)
        policies = None if model.spec.continuous_time else _as_schedule(model.spec, given, steps)
        if policies is not None and len(policies) < steps:
            raise OptionError(f"the schedule has the policies of {len(policies):,} steps, too few for {steps:,}")
        return policies


def _of_solution(solution: Solution, steps: int) -> list[Solution]:
    stages = solution.policy[None] if solution.stage_policies is None else solution.stage_policies
    if steps > len(stages):
        raise OptionError(f"the solution has the policies of {len(stages):,} stages, too few for {steps:,} steps")
    return [dataclasses.replace(solution, policy=stage) for stage in stages[:steps]]


def _as_schedule(spec: Spec, given: Any, steps: int) -> Sequence[Any] | None:
    """Whatever can be read as one policy is that."""
    if isinstance(given, list | tuple) and any(map(_is_whole_policy, given)):
        return given
    table = np.array(given, object) if isinstance(given, list | tuple) else given
    if not isinstance(table, np.ndarray) or not table.ndim or not table.size:
        return None
    lengths = spec.n_states, spec.n_live_states
    axes = spec.state_space.shape if spec.state_space else None
    has_points = isinstance(given[0], tuple) and Names.of_actions(spec).knows(given[0])
    if table.ndim == 1 or has_points:  # perhaps an action for each step, the same in all states
        if len(table) != steps or len(table) in lengths:
            return None
        return [[action] * spec.n_live_states if has_points else action for action in listed(given)]
    if table.shape == axes or not (table.ndim > 2 or table.shape[1] in lengths):
        return None
    table = without_objects(table)
    return None if _are_probabilities(spec, table, steps) else list(table)


def _is_whole_policy(item: Any) -> bool:
    return callable(item) or isinstance(item, Solution | Mapping) or is_frame(item) or sp.issparse(item)


def _are_probabilities(spec: Spec, table: np.ndarray, steps: int) -> bool:
    if table.shape not in ((spec.n_states, spec.n_actions), (spec.n_live_states, spec.n_actions)):
        return False
    if table.dtype.kind not in "biu":
        return table.dtype.kind == "f"
    are_one_hot = bool(table.min() >= 0 and (table.sum(axis=1) == 1).all())
    if are_one_hot and len(table) == steps and not np.array_equal(table, np.tile(table.argmax(axis=1), (steps, 1))):
        warn_of_input(
            f"the policy, of shape {table.shape}, is read as probabilities for each state, but could be a schedule "
            "with a row for each step. Write probabilities as floats, and a schedule as a list of dicts"
        )
    return are_one_hot
