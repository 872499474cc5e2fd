"""From settings to the criterion that answers them."""

import math
import warnings

import numpy as np

from ipi_petsc.errors import InputWarning
from ipi_petsc.model.mdp import MDP
from ipi_petsc.model.selections import mask_of
from ipi_petsc.runtime.options import Options
from ipi_petsc.runtime.progress import notebook_progress
from ipi_petsc.runtime.stopping import Stopped, StopRequest
from ipi_petsc.solver.criteria.answer import Answer
from ipi_petsc.solver.criteria.average import solve_average
from ipi_petsc.solver.criteria.horizon import solve_horizon
from ipi_petsc.solver.criteria.reach import solve_reach
from ipi_petsc.solver.criteria.targets import question_of
from ipi_petsc.solver.criteria.total import solve_total
from ipi_petsc.solver.linear.user_options import workspace_for
from ipi_petsc.solver.outer.referee import stopped_ending
from ipi_petsc.solver.run import Run
from ipi_petsc.solver.settings import Settings


def answer(
    mdp: MDP,
    settings: Settings,
    inherited: Options,
    stop: StopRequest,
    started: float,
    is_evaluation: bool = False,
    stages: list[np.ndarray] | None = None,
) -> tuple[Answer, Run]:
    """``stages`` are the own pairs to follow over a horizon, in place of the best. Collective."""
    with mdp.team.failing_together():
        target = None if settings.target is None else mask_of(mdp.spec, settings.target, "target")
    is_reach = settings.criterion.endswith("reach")
    if mdp.team.rank == 0 and not mdp.spec.has_payoffs and not is_reach:
        warnings.warn("the model's file has no rewards, so every value is 0", InputWarning, stacklevel=4)
    if mdp.team.rank == 0 and target is not None and not target.any():
        warnings.warn("the target has no states", InputWarning, stacklevel=4)
    if settings.criterion != "total":
        mdp = mdp.with_discount(1)
    with workspace_for(mdp, settings, inherited, stop) as workspace, notebook_progress() as report:
        run = Run(mdp, settings, workspace, started, question_of(settings.criterion, target))
        run.report = report if mdp.team.rank == 0 and not settings.verbose else None
        try:
            found = _by_criterion(run, target, is_evaluation, stages)
        except Stopped:
            found = _unanswered(run)
    if target is not None:
        found.more = {**found.more, "target": target[mdp.owned_states.start : mdp.owned_states.stop]}
    return found, run


def _by_criterion(run: Run, target: np.ndarray | None, is_evaluation: bool, stages: list[np.ndarray] | None) -> Answer:
    criterion = run.settings.criterion
    if run.settings.horizon is not None:
        return solve_horizon(run, target, stages)
    if criterion.endswith("reach") and target is not None:
        return solve_reach(run, target, criterion == "max_reach")
    return solve_average(run) if criterion == "average" else solve_total(run, target, is_evaluation)


def _unanswered(run: Run) -> Answer:
    """What is known after a stop in the analysis of the graph: nothing."""
    rows, start = run.mdp.rows, run.start()
    actions, bounds = rows.actions[rows.pair_start[:-1]].astype(np.int64), np.full(len(rows.pair_start) - 1, np.inf)
    value = np.zeros(len(bounds)) if start is None else start
    return Answer(value, actions, stopped_ending(run.stop), math.inf, math.inf, run.settings.atol or 0.0, bounds)
