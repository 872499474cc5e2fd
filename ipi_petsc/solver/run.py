"""Running the outer loop, on a model or on those that a criterion derives from it."""

import dataclasses
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from ipi_petsc.errors import OptionError
from ipi_petsc.model.mdp import MDP
from ipi_petsc.model.vectors import own_values
from ipi_petsc.runtime.clock import now
from ipi_petsc.runtime.floating_point import as_the_user_set_it
from ipi_petsc.runtime.stopping import StopRequest
from ipi_petsc.runtime.terminal import say
from ipi_petsc.solver.linear.inner import Workspace
from ipi_petsc.solver.methods.auto.step import AutoStep
from ipi_petsc.solver.methods.steps import Accelerated, InexactStep, OptimisticStep, ValueIteration
from ipi_petsc.solver.outer.checkpoint import Checkpoints, read_checkpoint
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.loop import Step, outer_loop
from ipi_petsc.solver.outer.scales import make_proper
from ipi_petsc.solver.outer.stopping_rule import Ending, StoppingRule
from ipi_petsc.solver.outer.tolerance import Tolerance
from ipi_petsc.solver.settings import Settings
from ipi_petsc.solver.solution import Progress, StepRecord

# From a derived model's own value and pairs to the user's model's own value, in the user's sign, and actions.
Lift = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
_HELPING = Settings(method="auto", max_iter=1000)


@dataclass
class Outcome:
    """The arrays are this rank's part, in costs and pairs."""

    value: np.ndarray
    policy: np.ndarray
    best_q: np.ndarray
    ending: Ending
    residual: float
    error_bound: float
    atol: float

    @property
    def converged(self) -> bool:
        return self.ending.status == "converged"


class Run:
    """What the stages of one solve share: limits, history, callback and checkpoints. All methods are collective."""

    def __init__(self, mdp: MDP, settings: Settings, workspace: Workspace, started: float, question: str = "") -> None:
        self.mdp, self.settings, self.stop, self.started = mdp, settings, workspace.stop, started
        self._workspace, self._question = workspace, question
        self.history: list[StepRecord] = []
        self.report: Callable[[Callable[[], str]], None] | None = None
        self.checkpoints = None
        if settings.checkpoint is not None:
            self.checkpoints = Checkpoints(mdp, question, settings.checkpoint, settings.checkpoint_every)

    @classmethod
    def unseen(cls, mdp: MDP) -> "Run":
        """For solves that the user does not see."""
        return cls(mdp, _HELPING, Workspace(mdp, StopRequest(mdp.comm), {}, set()), now())

    def helper(self, on_petsc: bool = False) -> "Run":
        """As ``unseen``, within this run's limits. ``on_petsc`` avoids the kernels, whose rows must sum to 1."""
        workspace = self._workspace.for_model(self.mdp)
        workspace.options = {}
        return Run(self.mdp, dataclasses.replace(_HELPING, reuse_pc=on_petsc or None), workspace, now())

    def start(self) -> np.ndarray | None:
        """The user's start for this rank's states, in the user's sign. An earlier answer's infinities count as 0."""
        given, name = self.settings.initial_value, "initial_value"
        if self.settings.resume is not None:
            given, name = (
                read_checkpoint(self.mdp, self._question, self.settings.resume),
                f"the value in {self.settings.resume}",
            )
        if given is None:
            return None
        may_be_infinite = self.mdp.discount == 1
        start = own_values(self.mdp, given, name, may_be_infinite)
        return np.where(np.isinf(start), 0.0, start) if may_be_infinite else start

    def stage(
        self,
        model: MDP,
        tolerance: Tolerance,
        start: np.ndarray | None,
        lift: Lift | None = None,
        proper: np.ndarray | None = None,
        policy: np.ndarray | None = None,
    ) -> Outcome:
        """Solve ``model`` from ``start`` and ``policy``, in costs. ``proper`` is a policy that ends, if some do not."""
        settings = self.settings
        with ExitStack() as cleanup:
            workspace = cleanup.enter_context(closing(self._workspace.for_model(model)))
            iterate = cleanup.enter_context(closing(Iterate(model, settings.skipping)))
            iterate.proper_policy = None if proper is None else proper.copy()
            if policy is not None:
                iterate.inherit(policy)
            step = _step_for(settings, workspace, iterate, tolerance, cleanup)
            if start is not None:
                iterate.value[:] = start
            elif isinstance(step, AutoStep):
                step.start_from_above()
            tolerance.settle_if_all_is_free(iterate)
            stopping_rule = StoppingRule(iterate, self.stop, settings, tolerance, steps_before=len(self.history))

            def shown() -> tuple[np.ndarray, np.ndarray]:
                value = iterate.whole_value()
                return lift(value, iterate.policy) if lift else (model.signed(value), iterate.actions())

            def save() -> None:
                # Otherwise the last one is worth more.
                if self.checkpoints and not model.comm.max(not np.isfinite(iterate.value).all())[0]:
                    self.checkpoints.write(shown()[0])

            def after_step(record: StepRecord) -> None:
                if self.checkpoints and self.checkpoints.is_due():
                    save()
                if self.add_step(record, shown):
                    stopping_rule.stop_for_callback()

            ending, state, _ = outer_loop(iterate, step, tolerance, stopping_rule, after_step, self.started)
            if ending.status != "diverged":
                save()
            _finish(iterate, ending, stopping_rule)
            atol = max(state.loosest, iterate.residual) if ending.status == "converged" else state.loosest
            arrays = iterate.value, iterate.policy, iterate.best_q
            return Outcome(*arrays, ending, iterate.residual, iterate.error_bound(), float(atol))

    def add_step(self, record: StepRecord, shown: Callable[[], tuple[np.ndarray, np.ndarray]]) -> bool:
        """Return whether the callback asks to stop."""
        record.iteration, comm = len(self.history), self.mdp.comm
        self.history.append(record)
        if self.report:
            self.report(lambda: record.describe(with_note=False))
        if self.settings.verbose and comm.rank == 0:
            say(record.describe(), sys.stderr)
        if not self.settings.callback:
            return False
        value, policy = shown()
        facts: dict[str, Any] = {item.name: getattr(record, item.name) for item in dataclasses.fields(record)}
        with comm.failing_together(), as_the_user_set_it():
            answer = self.settings.callback(Progress(**facts, value=value, policy=policy))
        # Only True itself: a callback that ends in a call such as file.write returns a number by accident.
        return bool(comm.max(answer is True or answer is np.True_)[0])


def _finish(iterate: Iterate, ending: Ending, stopping_rule: StoppingRule) -> None:
    if ending.status not in ("converged", "max_iter", "callback"):
        iterate.restart(stopping_rule.best_value)
        iterate.improve_policy()
    elif iterate.base is not None:
        finer_policy = iterate.policy.copy()
        iterate.restart(iterate.whole_value())
        iterate.improve_policy()
        iterate.policy[:] = finer_policy
    # A policy that is its own last proper one needs no search.
    if iterate.proper_policy is not None and iterate.comm.max((iterate.policy != iterate.proper_policy).any())[0]:
        residual = iterate.residual
        make_proper(iterate)
        iterate.residual = residual


def _step_for(
    settings: Settings, workspace: Workspace, iterate: Iterate, tolerance: Tolerance, cleanup: ExitStack
) -> Step:
    if iterate.mdp.discount == 1:
        for name, value in (("shift", True), ("pc_type", "shift"), ("alpha", "guaranteed")):
            if getattr(settings, name) == value:
                raise OptionError(f"{name}={value!r} rests on 1/(1 - γ), so it needs a discount factor below 1")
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
