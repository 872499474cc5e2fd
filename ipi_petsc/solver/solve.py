"""The entry point."""

import dataclasses
import sys
import time
import warnings
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from ipi_petsc.errors import ConvergenceWarning, InputWarning, ModelError
from ipi_petsc.model.mdp import MDP
from ipi_petsc.runtime.options import environment_options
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


def solve(mdp: MDP, method: str | None = None, **options: Any) -> Solution:
    """Find V with ‖V - TV‖∞ ≤ atol, and a policy greedy for it. Collective.

    method: "auto", "ipi", "pi", "vi" or "opi". With none named, a keyword of one method selects it, else "auto".

    For every method
        atol: without it, the tolerance follows the model's scale.
        max_iter, time_limit: limits on the outer steps and on the seconds.
        initial_value: a number or a vector. The default is 0, and for "auto" an upper bound.
        callback: called with a ``Progress`` after each step, on every rank. Returning True ends the solve.
        verbose: print each step to standard error.
        checkpoint, checkpoint_every, resume: a file to keep V in, the seconds between writes, a file to start from.
        gather: False leaves each rank with only its own part of ``value`` and ``policy``.
        skipping, shift, sweeps, reorder, reuse_pc: switch accelerations on or off.

    For "ipi", which solves (I - γPπ)θ = gπ until ‖gπ - (I - γPπ)θ‖∞ ≤ α ‖gπ - (I - γPπ)V‖∞
        ksp_type: any PETSc KSP type, "mr" or "sd" ("gmres").
        pc_type: any PETSc PC type, "gs", "minibatch" or "shift" ("none").
        alpha: a number (0.1), "decreasing", "adaptive", "guaranteed", or a function of (step, residual).
        nu, omega, batch_size, restart: Richardson's ν, SOR's ω, the size of a mini-batch, GMRES's restart.
        max_inner_iter (500) and petsc_options (a dict), which "auto" takes too.

    For "opi", opi_steps (20); for "vi", vi_alpha (1).

    A solve that does not converge issues a ``ConvergenceWarning`` and returns its best iterate, or at ``max_iter``
    its last. A bad option raises ``OptionError``.
    """
    started = time.perf_counter()
    if not isinstance(mdp, MDP):
        raise ModelError(f"solve takes an MDP, as made by MDP(P, costs=g, discount=...), not {type(mdp).__name__}")
    with mdp.team.failing_together():
        # PETSC_OPTIONS counts, but what a host program has put in the database is meant for its own solvers.
        inherited = environment_options()
        settings = Settings.of({"method": method, **options}, inherited)
    stop = StopRequest(mdp.team, settings.time_limit)
    with (
        stop.deferring_signals(),
        one_blas_thread(),
        workspace_for(mdp, settings, inherited, stop) as workspace,
        closing(Iterate(mdp, settings.skipping)) as iterate,
        ExitStack() as cleanup,
    ):
        solution = _run(iterate, settings, workspace, cleanup, started)
    if not solution.converged and mdp.team.rank == 0:
        warnings.warn(f"not converged: {solution.reason}", ConvergenceWarning, stacklevel=2)
    if solution.checkpoint_error:
        warnings.warn(f"the checkpoint is out of date: {solution.checkpoint_error}", InputWarning, stacklevel=2)
    return solution


def _run(iterate: Iterate, settings: Settings, workspace: Workspace, cleanup: ExitStack, started: float) -> Solution:
    mdp = iterate.mdp
    tolerance = Tolerance(iterate, settings.atol)
    step = _step_for(settings, workspace, iterate, cleanup)
    if settings.resume is not None:
        resume(iterate, settings.resume)
    elif settings.initial_value is not None:
        iterate.assign(settings.initial_value, "initial_value")
    elif isinstance(step, AutoStep):
        step.start_from_above(tolerance)
    checkpoints = (
        None if settings.checkpoint is None else Checkpoints(iterate, settings.checkpoint, settings.checkpoint_every)
    )
    referee = Referee(iterate, workspace.stop, settings)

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
        iterate.value[:] = referee.best_value
        iterate.improve_policy()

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
        atol=float(max(state.atol, iterate.residual) if converged else state.atol),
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


def _step_for(settings: Settings, workspace: Workspace, iterate: Iterate, cleanup: ExitStack) -> Step:
    if settings.method == "auto":
        return cleanup.enter_context(closing(AutoStep(settings, workspace, iterate)))
    step: Step
    if settings.method == "vi":
        step = ValueIteration(settings)
    elif settings.method == "opi":
        step = OptimisticStep(settings, workspace, cleanup)
    else:
        step = InexactStep(settings, workspace, cleanup)
    return Accelerated(step, settings) if settings.shift or settings.sweeps else step


def _callback_stops(callback: Any, iterate: Iterate, record: StepRecord) -> bool:
    progress = Progress(**dataclasses.asdict(record), value=iterate.mdp.signed(iterate.value), policy=iterate.actions())
    with iterate.team.failing_together():
        answer = callback(progress)
    # Only True itself: a callback that ends in a call such as file.write returns a number by accident.
    return bool(iterate.team.max(answer is True or answer is np.True_)[0])
