"""The discounted value of a model with one action in each state, with a record of each inner iterate."""

from typing import Any

import numpy as np

from ipi_petsc.kernels.rows import EPS
from ipi_petsc.runtime.clock import now
from ipi_petsc.runtime.layout import largest
from ipi_petsc.solver.linear.user_options import users_solver
from ipi_petsc.solver.methods.auto.step import AutoStep
from ipi_petsc.solver.outer.loop import outer_loop
from ipi_petsc.solver.outer.subproblem import Subproblem
from ipi_petsc.solver.outer.tolerance import Assessment
from ipi_petsc.solver.records import InnerRecord, StepRecord

DEFAULT_MAX_ITER = 10_000
_FINEST_ROUND, _ROUGHEST_ROUND = 1e-11, 0.1  # what one run of a KSP is asked to leave of the residual


class ChainSolve:
    """The outer loop runs as for any model. Its steps are auto's, or else rounds of the user's KSP. Collective."""

    def __init__(self, subproblem: Subproblem, keep_iterates: bool, started: float) -> None:
        self._subproblem = subproblem
        self._iterate = subproblem.iterate
        self._keep_iterates = keep_iterates
        self._started = started
        self._most = subproblem.settings.max_inner_iter or DEFAULT_MAX_ITER
        self._is_over = False
        self.iterations = 0
        self.history: list[InnerRecord] = []

    def run(self) -> str:
        """Return the status, which after a failure is that of the last inner solve."""
        subproblem = self._subproblem
        if subproblem.settings.method == "auto":
            self._auto, step = AutoStep(subproblem), self._auto_round
        else:
            self._inner = users_solver(subproblem.workspace, subproblem.settings)
            step = self._ksp_round
            subproblem.callback(self._inner.close)
        subproblem.tolerance.settle_if_all_is_free(self._iterate)
        self._record_iterate()
        result = outer_loop(subproblem, step, lambda _: self._is_over, self._started)
        last_inner = result.history[-1].inner_status if result.history else None
        is_inner_to_blame = not result.ending.converged and last_inner not in (None, "converged")
        return str(last_inner) if is_inner_to_blame else result.ending.status

    def _auto_round(self, assessment: Assessment, record: StepRecord) -> None:
        """A step without a KSP counts as one iteration."""
        self._auto(assessment, record)
        self._count(max(record.inner_iterations, 1), record)
        self._record_iterate()

    def _ksp_round(self, assessment: Assessment, record: StepRecord) -> None:
        """A KSP's norm sees only the largest states, so the smaller get further rounds."""
        iterate, done = self._iterate, self.iterations
        settled_gaps = iterate.gap - assessment.rhs

        def observe(iteration: int, correction: np.ndarray, residual: np.ndarray) -> None:
            self._record(done + iteration, correction, settled_gaps + residual)

        self._subproblem.workspace.system.assemble(iterate.policy)
        target = self._target(assessment)
        result = self._inner.solve(assessment.rhs, assessment.excess, target, self._most - done, observer=observe)
        observe(result.iterations, result.correction, result.residual)
        if np.isfinite(result.norm):
            iterate.add(result.correction)
        record.inner_iterations = result.iterations
        record.inner_status = result.status
        self._is_over = not result.norm < assessment.excess / 2
        self._count(result.iterations, record)

    def _target(self, assessment: Assessment) -> float:
        settings = self._subproblem.settings
        if settings.atol is not None and settings.rtol is None:
            return assessment.strictest
        reachable = min(max(_FINEST_ROUND, 100 * EPS / (1 - self._subproblem.model.discount)), _ROUGHEST_ROUND)
        return max(assessment.strictest / 2, reachable * assessment.excess)

    def _count(self, iterations: int, record: StepRecord) -> None:
        self.iterations += iterations
        if self.iterations >= self._most:
            record.inner_status = "max_iter"
            self._is_over = True

    def _record_iterate(self) -> None:
        iterate = self._iterate
        rows = iterate.pairs.rows_of(iterate.policy)
        gap = iterate.costs() + rows.continuation(iterate.model.discount, iterate.fetch_ghosts()) - iterate.value
        self._record(self.iterations, 0.0, gap)

    def _record(self, iteration: int, correction: Any, residual: np.ndarray) -> None:
        iterate = self._iterate
        comm = self._iterate.comm
        value = None
        if self._keep_iterates:
            value = comm.concatenate(iterate.model.signed(iterate.whole_value() + correction))
        with np.errstate(over="ignore"):
            norms = comm.max(largest(residual))[0], comm.sum(residual @ residual)[0] ** 0.5
        while self.history and self.history[-1].iteration >= iteration:  # some KSPs show one more than once
            self.history.pop()
        self.history.append(InnerRecord(iteration, *norms, now() - self._started, value))
