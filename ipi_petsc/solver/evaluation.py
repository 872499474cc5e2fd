"""The value of one policy."""

from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ipi_petsc.errors import warn_of_convergence
from ipi_petsc.kernels.rows import EPS
from ipi_petsc.model.mdp import MDP
from ipi_petsc.runtime.clock import now
from ipi_petsc.runtime.floating_point import allowing_underflow
from ipi_petsc.runtime.keywords import refusing_unknown_keywords
from ipi_petsc.runtime.layout import largest
from ipi_petsc.runtime.option_sources import environment_options
from ipi_petsc.runtime.options import Options
from ipi_petsc.runtime.stopping import StopRequest
from ipi_petsc.solver.blocks import iterate_at
from ipi_petsc.solver.criteria.choice import answer
from ipi_petsc.solver.linear.inner import InnerSolver, Workspace
from ipi_petsc.solver.linear.user_options import asks_for_ksp, workspace_for
from ipi_petsc.solver.methods.auto.step import AutoStep
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.loop import outer_loop
from ipi_petsc.solver.outer.stopping_rule import StoppingRule
from ipi_petsc.solver.outer.tolerance import Assessment, Tolerance
from ipi_petsc.solver.policies import chain_of, pairs_of, stages_of
from ipi_petsc.solver.settings import Settings
from ipi_petsc.solver.solution import Solution, StepRecord

_DEFAULT_MAX_ITER = 10_000
_EVALUATION_ALPHA = 1e-6


@dataclass(frozen=True)
class InnerRecord:
    """The residual gπ - (I - γPπ)θ of one inner iterate. Iteration 0 is the start."""

    iteration: int
    residual: float  # ∞-norm
    residual_2: float
    elapsed: float
    value: np.ndarray | None = field(default=None, repr=False)  # with keep_iterates


@dataclass(frozen=True)
class Evaluation:
    value: np.ndarray = field(repr=False)
    converged: bool
    status: str
    residual: float
    iterations: int
    history: list[InnerRecord] = field(repr=False)
    gain: np.ndarray | None = field(default=None, repr=False)  # for the average; ``value`` is then a bias


@allowing_underflow
@refusing_unknown_keywords
def evaluate_policy(
    mdp: MDP,
    policy: Any,
    *,
    keep_iterates: bool = False,
    criterion: str | None = None,
    target: ArrayLike | Iterable[Any] | None = None,
    avoid: ArrayLike | Iterable[Any] | None = None,
    horizon: int | None = None,
    terminal_value: ArrayLike | Solution | Mapping[Any, float] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_inner_iter: int | None = None,
    time_limit: float | None = None,
    initial_value: ArrayLike | Solution | Mapping[Any, float] | None = None,
    ksp_type: str | None = None,
    pc_type: str | None = None,
    nu: float | None = None,
    omega: float | None = None,
    batch_size: int | None = None,
    restart: int | None = None,
    petsc_options: Mapping[str, object] | None = None,
) -> Evaluation:
    """Solve (I - γPπ)θ = gπ as accurately as ``solve`` would. Collective.

    The policy is given as for ``policy_chain``; with a horizon, a solution that has stages is followed stage by stage.
    The keywords are those of ``solve``. Without an option for the KSP, the solver is chosen as by method "auto", and
    the history has an entry for each of its steps. With one, that KSP does all the work, and it has each of its
    iterates. max_inner_iter (10,000) bounds all iterations together.
    """
    keywords = {name: value for name, value in locals().items() if name not in ("mdp", "policy", "keep_iterates")}
    started, comm = now(), mdp.comm
    with comm.failing_together():
        inherited = environment_options()
        settings = Settings.of(keywords, inherited)
        if horizon is None and asks_for_ksp(inherited | settings.petsc_options):
            settings.method = "ipi"
    stop = StopRequest(comm, settings.time_limit)
    if settings.horizon is not None and isinstance(policy, Solution) and policy.horizon is not None:
        stages = [pairs_of(mdp, stage) for stage in stages_of(mdp, policy, settings.horizon)]
        return _under_criterion(mdp, settings, inherited, stop, started, stages)
    chain = chain_of(mdp, policy)
    if mdp.spec.discount == 1 or settings.criterion != "total" or target is not None or horizon is not None:
        return _under_criterion(chain, settings, inherited, stop, started)
    tolerance, kind = Tolerance(settings.atol, settings.rtol), _AutoRounds if settings.method == "auto" else _KspRounds
    with (
        stop.deferring_signals(),
        iterate_at(chain, 0 if initial_value is None else initial_value) as iterate,
        workspace_for(chain, settings, inherited, stop) as workspace,
        closing(kind(iterate, settings, workspace, tolerance, keep_iterates, started)) as rounds,
    ):
        tolerance.settle_if_all_is_free(iterate)
        stopping_rule = StoppingRule(iterate, stop, settings, tolerance)
        rounds.record_start()
        ending, _, steps = outer_loop(
            iterate, rounds, tolerance, stopping_rule, lambda _: rounds.review(stopping_rule), started
        )
        value = comm.concatenate(mdp.signed(iterate.whole_value()))
    status, residual = ending.status, iterate.residual
    if status != "converged":
        status = next((step.inner_status for step in steps[-1:] if step.inner_status != "converged"), None) or status
        if comm.rank == 0:
            message = f"not converged: the evaluation ended by {status} with residual {residual:.2e}"
            warn_of_convergence(f"{message}; raise max_inner_iter, or try another ksp_type or pc_type")
    return Evaluation(value, status == "converged", status, residual, rounds.iterations, rounds.history)


def _under_criterion(
    chain: MDP,
    settings: Settings,
    inherited: Options,
    stop: StopRequest,
    started: float,
    stages: list[np.ndarray] | None = None,
) -> Evaluation:
    """A model with one action a state is solved like any other. Its history has an entry for each outer step."""
    settings.keep_stages, settings.alpha = False, _EVALUATION_ALPHA
    if settings.method == "ipi":
        settings.max_inner_iter = settings.max_inner_iter or _DEFAULT_MAX_ITER
    with stop.deferring_signals():
        found, run = answer(chain, settings, inherited, stop, started, is_evaluation=True, stages=stages)
    comm, converged = chain.comm, found.ending.status == "converged"
    if not converged and comm.rank == 0:
        warn_of_convergence(f"not converged: {found.ending.reason}")
    done = np.cumsum([0, *(step.inner_iterations for step in run.history)]).tolist()
    history = [
        InnerRecord(count, step.residual, np.nan, step.elapsed) for count, step in zip(done, run.history, strict=False)
    ]
    gain = comm.concatenate(found.more["gain"]) if "gain" in found.more else None
    return Evaluation(
        comm.concatenate(found.value), converged, found.ending.status, found.residual, done[-1], history, gain
    )


class _Rounds:
    """The step of a discounted evaluation, which keeps its history."""

    def __init__(self, iterate: Iterate, settings: Settings, keep_iterates: bool, started: float) -> None:
        self._iterate, self._keep_iterates, self._started = iterate, keep_iterates, started
        self._most = settings.max_inner_iter or _DEFAULT_MAX_ITER
        self._is_over = False
        self.iterations = 0
        self.history: list[InnerRecord] = []

    def record_start(self) -> None:
        self._record_iterate()

    def review(self, stopping_rule: StoppingRule) -> None:
        if self._is_over:
            stopping_rule.stop_for_callback()

    def _count(self, iterations: int, record: StepRecord) -> None:
        self.iterations += iterations
        if self.iterations >= self._most:
            record.inner_status, self._is_over = "max_iter", True

    def _record_iterate(self) -> None:
        self._record(self.iterations, 0.0, self._iterate.q_values() - self._iterate.value)

    def _record(self, iteration: int, correction: Any, residual: np.ndarray) -> None:
        iterate, comm = self._iterate, self._iterate.comm
        value = (
            comm.concatenate(iterate.mdp.signed(iterate.whole_value() + correction)) if self._keep_iterates else None
        )
        with np.errstate(over="ignore"):
            norms = comm.max(largest(residual))[0], comm.sum(residual @ residual)[0] ** 0.5
        while self.history and self.history[-1].iteration >= iteration:  # some KSPs show one more than once
            self.history.pop()
        self.history.append(InnerRecord(iteration, *norms, now() - self._started, value))


class _AutoRounds(_Rounds):
    """A step without a KSP counts as one iteration."""

    def __init__(
        self,
        iterate: Iterate,
        settings: Settings,
        workspace: Workspace,
        tolerance: Tolerance,
        keep_iterates: bool,
        started: float,
    ) -> None:
        super().__init__(iterate, settings, keep_iterates, started)
        self._step = AutoStep(settings, workspace, iterate, tolerance)

    def close(self) -> None:
        self._step.close()

    def __call__(self, iterate: Iterate, state: Assessment, record: StepRecord) -> None:
        self._step(iterate, state, record)
        self._count(max(record.inner_iterations, 1), record)
        self._record_iterate()


class _KspRounds(_Rounds):
    """A KSP's norm sees only the largest states, so the smaller get further rounds."""

    def __init__(
        self,
        iterate: Iterate,
        settings: Settings,
        workspace: Workspace,
        tolerance: Tolerance,
        keep_iterates: bool,
        started: float,
    ) -> None:
        super().__init__(iterate, settings, keep_iterates, started)
        self._system, self._settings = workspace.system, settings
        types = settings.ksp_type or "gmres", settings.pc_type or "none"
        self._inner = InnerSolver(workspace, *types, batch_size=settings.batch_size)

    def close(self) -> None:
        self._inner.close()

    def __call__(self, iterate: Iterate, state: Assessment, record: StepRecord) -> None:
        left_out, done = iterate.gap - state.rhs, self.iterations

        def observe(iteration: int, correction: np.ndarray, residual: np.ndarray) -> None:
            self._record(done + iteration, correction, left_out + residual)

        by_atol_alone = self._settings.atol is not None and self._settings.rtol is None
        reachable = min(max(1e-11, 100 * EPS / (1 - iterate.mdp.discount)), 0.1) * state.excess
        target = state.strictest if by_atol_alone else max(state.strictest / 2, reachable)
        self._system.assemble(iterate.policy)
        result = self._inner.solve(state.rhs, state.excess, target, self._most - done, observer=observe)
        observe(result.iterations, result.correction, result.residual)
        if np.isfinite(result.norm):
            iterate.value += result.correction
        record.inner_iterations, record.inner_status = result.iterations, result.status
        self._is_over = not result.norm < state.excess / 2
        self._count(result.iterations, record)
