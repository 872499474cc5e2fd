"""One run of the outer loop, from checked settings to a solution."""

import dataclasses
import sys
import time
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from ipi_petsc.model.mdp import MDP
from ipi_petsc.runtime.options import Options
from ipi_petsc.runtime.stopping import StopRequest
from ipi_petsc.runtime.threads import one_blas_thread
from ipi_petsc.solver.linear.inner import Workspace
from ipi_petsc.solver.linear.user_options import workspace_for
from ipi_petsc.solver.methods.auto.step import AutoStep
from ipi_petsc.solver.methods.steps import Accelerated, InexactStep, OptimisticStep, ValueIteration
from ipi_petsc.solver.outer.checkpoint import Checkpoints, resume
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.loop import Step, outer_loop
from ipi_petsc.solver.outer.referee import Referee
from ipi_petsc.solver.outer.tolerance import Tolerance
from ipi_petsc.solver.settings import Settings
from ipi_petsc.solver.solution import Progress, Solution, StepRecord


def run(mdp: MDP, settings: Settings, inherited: Options, started: float) -> Solution:
    """Collective."""
    stop = StopRequest(mdp.team, settings.time_limit)
    with (
        stop.deferring_signals(),
        one_blas_thread(),
        workspace_for(mdp, settings, inherited, stop) as workspace,
        closing(Iterate(mdp, settings.skipping)) as iterate,
        ExitStack() as cleanup,
    ):
        return _run(iterate, settings, workspace, cleanup, started)


def _run(iterate: Iterate, settings: Settings, workspace: Workspace, cleanup: ExitStack, started: float) -> Solution:
    mdp = iterate.mdp
    tolerance = Tolerance(settings.atol, settings.rtol)
    step = _step_for(settings, workspace, iterate, tolerance, cleanup)
    if settings.resume is not None:
        resume(iterate, settings.resume)
    elif settings.initial_value is not None:
        iterate.assign(settings.initial_value, "initial_value")
    elif isinstance(step, AutoStep):
        step.start_from_above()
    tolerance.settle_if_all_is_free(iterate)
    checkpoints = (
        None if settings.checkpoint is None else Checkpoints(iterate, settings.checkpoint, settings.checkpoint_every)
    )
    referee = Referee(iterate, workspace.stop, settings, tolerance)

    def after_step(record: StepRecord) -> None:
        if settings.verbose and mdp.team.rank == 0:
            print(record.describe(), file=sys.stderr)
        if checkpoints:
            checkpoints.write_if_due()
        if settings.callback and _callback_stops(settings.callback, iterate, record):
            referee.stop_for_callback()

    ending, state, history = outer_loop(iterate, step, tolerance, referee, after_step, started)
    if checkpoints and ending.status != "diverged":
        checkpoints.write()
    if ending.status not in ("converged", "max_iter", "callback"):
        iterate.restart(referee.best_value)
        iterate.improve_policy()
    elif iterate.base is not None:
        finer_policy = iterate.policy.copy()
        iterate.restart(iterate.whole_value())
        iterate.improve_policy()
        iterate.policy[:] = finer_policy

    converged = ending.status == "converged"
    value, policy = mdp.signed(iterate.value), iterate.actions()
    return Solution(
        mdp.team.concatenate(value) if settings.gather else value,
        mdp.team.concatenate(policy) if settings.gather else policy,
        converged=converged,
        status=ending.status,
        reason=ending.reason,
        residual=iterate.residual,
        error_bound=iterate.error_bound(),
        atol=float(max(state.loosest, iterate.residual) if converged else state.loosest),
        history=history,
        method=str(settings.method),
        seconds=time.perf_counter() - started,
        discount=mdp.discount,
        maximize=mdp.maximize,
        states=range(mdp.n_states) if settings.gather else mdp.owned_states,
        state_labels=mdp.state_labels,
        action_labels=mdp.action_labels,
        checkpoint_error=checkpoints.failure if checkpoints else None,
        _team=mdp.team,
        _is_whole=settings.gather,
    )


def _step_for(
    settings: Settings, workspace: Workspace, iterate: Iterate, tolerance: Tolerance, cleanup: ExitStack
) -> Step:
    if settings.method == "auto":
        return cleanup.enter_context(closing(AutoStep(settings, workspace, iterate, tolerance)))
    step: Step
    if settings.method == "vi":
        step = ValueIteration(settings)
    elif settings.method == "opi":
        step = OptimisticStep(settings, workspace, cleanup)
    else:
        step = InexactStep(settings, workspace, cleanup)
    return Accelerated(step, settings) if settings.shift or settings.sweeps else step


def _callback_stops(callback: Any, iterate: Iterate, record: StepRecord) -> bool:
    progress = Progress(
        **dataclasses.asdict(record), value=iterate.mdp.signed(iterate.whole_value()), policy=iterate.actions()
    )
    with iterate.team.failing_together():
        answer = callback(progress)
    # Only True itself: a callback that ends in a call such as file.write returns a number by accident.
    return bool(iterate.team.max(answer is True or answer is np.True_)[0])
