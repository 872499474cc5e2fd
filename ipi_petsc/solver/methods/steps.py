"""The paper's methods, each as the step that it hands to the outer loop."""

import dataclasses
import math
from contextlib import ExitStack

from ipi_petsc.runtime.layout import largest
from ipi_petsc.solver.linear.inner import (
    DEFAULT_MAX_INNER_ITER,
    InnerResult,
    InnerSolver,
    Workspace,
    keeps_preconditioner,
)
from ipi_petsc.solver.linear.ordering import apply_ordering, choose_ordering, survey_flow
from ipi_petsc.solver.methods.sequences import forcing_sequence
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.loop import Step
from ipi_petsc.solver.outer.scales import make_proper
from ipi_petsc.solver.outer.tolerance import Assessment
from ipi_petsc.solver.settings import Settings
from ipi_petsc.solver.solution import StepRecord

DEFAULT_OPI_STEPS = 20
_LAST_SWEEPS = 2
_LAST_DIGITS = 1e6  # times the tolerance
_EXACT = 1e-6  # a direct solve that leaves more of the residual than this has failed


class ValueIteration:
    """V ← V + (TV - V)/a. With a = 1 that is TV; otherwise it is the paper's α-VI."""

    def __init__(self, settings: Settings) -> None:
        self._divisor = settings.vi_alpha or 1.0

    def __call__(self, iterate: Iterate, state: Assessment, record: StepRecord) -> None:
        record.solver = "vi"
        # V + (TV - V) would lose a small TV in the rounding of a large V.
        iterate.value[:] = iterate.best_q if self._divisor == 1 else iterate.value + iterate.gap / self._divisor


class OptimisticStep:
    """V ← Tπ^w V."""

    def __init__(self, settings: Settings, workspace: Workspace, cleanup: ExitStack) -> None:
        self._steps, self._workspace = settings.opi_steps or DEFAULT_OPI_STEPS, workspace
        self._residual, self._image = (workspace.system.new_vector() for _ in range(2))
        for vector in (self._residual, self._image):
            cleanup.callback(vector.destroy)

    def __call__(self, iterate: Iterate, state: Assessment, record: StepRecord) -> None:
        system = self._workspace.system
        system.assemble(iterate.policy)
        self._residual.setArray(state.rhs)
        record.solver = "opi"
        while record.inner_iterations < self._steps and not (record.inner_iterations and self._workspace.stop.poll()):
            iterate.value += self._residual.array_r
            system.matrix.mult(self._residual, self._image)
            self._residual.axpy(-1.0, self._image)
            record.inner_iterations += 1
        record.inner_residual = iterate.comm.max(largest(self._residual.array_r))[0]


class InexactStep:
    """Algorithm 3's step: solve (I - γPπ)θ = gπ from θ = V until the forcing rule holds; for exact PI, by LU."""

    def __init__(self, settings: Settings, workspace: Workspace, cleanup: ExitStack) -> None:
        self._settings, self._system, self._stop = settings, workspace.system, workspace.stop
        self._is_exact = settings.method == "pi"
        ksp_type, pc_type = ("preonly", "lu") if self._is_exact else ("gmres", "none")
        self._inner = InnerSolver(
            workspace,
            settings.ksp_type or ksp_type,
            settings.pc_type or pc_type,
            batch_size=settings.batch_size,
            may_keep_pc=bool(settings.reuse_pc),
        )
        cleanup.callback(self._inner.close)
        self._forcing = forcing_sequence(settings.alpha, workspace.system.mdp.discount)
        self._stale = math.inf  # changes of action since the preconditioner was built

    def __call__(self, iterate: Iterate, state: Assessment, record: StepRecord) -> None:
        settings = self._settings
        if make_proper(iterate):
            state = dataclasses.replace(state, rhs=iterate.gap, excess=iterate.residual)
        with iterate.comm.failing_together():
            record.alpha = 0.0 if self._is_exact else self._forcing(record.iteration, iterate.residual)
        self._stale += iterate.changes
        keep_pc = bool(settings.reuse_pc) and keeps_preconditioner(self._stale / iterate.mdp.n_states)
        if not keep_pc:
            self._stale = 0
            if settings.reorder:
                flow = survey_flow(self._system, iterate.policy)
                apply_ordering(self._system, iterate.policy, flow, choose_ordering(flow, required=True))
        self._system.assemble(iterate.policy)

        target = (_EXACT if self._is_exact else record.alpha) * state.excess
        cap = settings.max_inner_iter or DEFAULT_MAX_INNER_ITER
        result = self._inner.solve(state.rhs, state.excess, target, cap, keep_pc)
        record.solver, record.inner_iterations = self._inner.name, result.iterations
        record.inner_residual, record.inner_status = result.norm, result.status
        if math.isfinite(result.norm) and (result.status != "breakdown" or result.norm < state.excess):
            iterate.value += result.correction
        elif result.status != "diverged":
            # The same system would break down again, and a step of value iteration changes it.
            iterate.value += state.rhs
            record.note = "value iteration step instead: the inner solve broke down"
        if settings.sweeps is None and not self._is_exact and _needs_sweeps(iterate, state, result):
            wanted = _LAST_SWEEPS if result.status == "converged" else max(result.iterations, _LAST_SWEEPS)
            while record.sweeps < wanted and not self._stop.poll():
                iterate.sweep(1, jacobi=True)
                record.sweeps += 1


def _needs_sweeps(iterate: Iterate, state: Assessment, result: InnerResult) -> bool:
    """A restarted KSP can stagnate where sweeps cannot.

    It does so on the sparse residual that the last digits leave and, without a discount, on any path that is longer
    than its restart. Elsewhere stagnation is the method's own, and is left for the user to see.
    """
    if state.excess < max(iterate.residual, state.loosest):
        return True
    is_stagnant = result.status == "max_iter" and result.norm > state.excess / 2
    return is_stagnant and (iterate.mdp.discount == 1 or state.excess < _LAST_DIGITS * state.loosest)


class Accelerated:
    """A step with the shift before it, or Gauss-Seidel sweeps after it."""

    def __init__(self, step: Step, settings: Settings) -> None:
        self._step, self._shift, self._sweeps = step, settings.shift, settings.sweeps or 0

    def __call__(self, iterate: Iterate, state: Assessment, record: StepRecord) -> None:
        if self._shift:
            # V* - V lies between the least and the greatest entry of (TV - V)/(1 - γ): go to the middle.
            below, above = iterate.comm.max(-state.rhs.min(initial=math.inf), state.rhs.max(initial=-math.inf))
            middle = (above - below) / 2
            state = dataclasses.replace(state, rhs=state.rhs - middle)
            iterate.add_constant(middle / (1 - iterate.mdp.discount))
        self._step(iterate, state, record)
        iterate.sweep(self._sweeps)
        record.sweeps += self._sweeps
