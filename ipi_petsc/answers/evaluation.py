"""The value of one policy."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ipi_petsc.answers.policies import chain_of, pairs_of, stages_of
from ipi_petsc.answers.solution import Solution
from ipi_petsc.errors import warn_of_convergence
from ipi_petsc.mdp import MDP, model_of
from ipi_petsc.model.model import Model
from ipi_petsc.model.vectors import own_values
from ipi_petsc.runtime.clock import now
from ipi_petsc.runtime.floating_point import allowing_underflow
from ipi_petsc.runtime.keywords import refusing_unknown_keywords
from ipi_petsc.runtime.option_sources import environment_options
from ipi_petsc.runtime.options import Options
from ipi_petsc.runtime.stopping import StopRequest
from ipi_petsc.solver.chain import DEFAULT_MAX_ITER, ChainSolve
from ipi_petsc.solver.criteria.dispatch import answer
from ipi_petsc.solver.linear.user_options import asks_for_ksp, workspace_for
from ipi_petsc.solver.outer.stage import Stage
from ipi_petsc.solver.outer.tolerance import Tolerance
from ipi_petsc.solver.records import InnerRecord
from ipi_petsc.solver.settings import Settings

_EVALUATION_ALPHA = 1e-6


@dataclass(frozen=True)
class Evaluation:
    value: np.ndarray = field(repr=False)
    converged: bool
    status: str
    residual: float
    iterations: int
    history: list[InnerRecord] = field(repr=False)
    gain: np.ndarray | None = field(default=None, repr=False)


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
    started, model = now(), model_of(mdp, "evaluate_policy")
    with model.comm.failing_together():
        inherited = environment_options()
        settings = Settings.of(keywords, inherited)
        if horizon is None and asks_for_ksp(inherited | settings.petsc_options):
            settings.method = "ipi"
    stop = StopRequest(model.comm, settings.time_limit)
    if settings.horizon is not None and isinstance(policy, Solution) and policy.horizon is not None:
        stages = [pairs_of(model, stage) for stage in stages_of(model, policy, settings.horizon)]
        return _under_criterion(model, settings, inherited, stop, started, stages)
    chain = chain_of(model, policy)
    if model.discount == 1 or settings.criterion != "total" or target is not None or horizon is not None:
        return _under_criterion(chain, settings, inherited, stop, started)
    return _discounted(chain, settings, inherited, stop, started, keep_iterates)


def _discounted(
    chain: Model, settings: Settings, inherited: Options, stop: StopRequest, started: float, keep_iterates: bool
) -> Evaluation:
    chain.spec.require_payoffs()
    start = own_values(chain, 0 if settings.initial_value is None else settings.initial_value, "value")
    with (
        stop.deferring_signals(),
        workspace_for(chain, settings, inherited, stop) as workspace,
        Stage(chain, settings, Tolerance(settings.atol, settings.rtol), workspace) as stage,
    ):
        stage.iterate.set_value(chain.signed(start))
        solve = ChainSolve(stage, keep_iterates, started)
        status, residual = solve.run(), stage.iterate.residual
        value = chain.comm.concatenate(chain.signed(stage.iterate.whole_value()))
    if status != "converged" and chain.comm.rank == 0:
        message = f"not converged: the evaluation ended by {status} with residual {residual:.2e}"
        warn_of_convergence(f"{message}; raise max_inner_iter, or try another ksp_type or pc_type")
    return Evaluation(value, status == "converged", status, residual, solve.iterations, solve.history)


def _under_criterion(
    chain: Model,
    settings: Settings,
    inherited: Options,
    stop: StopRequest,
    started: float,
    stages: list[np.ndarray] | None = None,
) -> Evaluation:
    """A model with one action a state is solved like any other. Its history has an entry for each outer step."""
    settings.keep_stages, settings.alpha = False, _EVALUATION_ALPHA
    if settings.method == "ipi":
        settings.max_inner_iter = settings.max_inner_iter or DEFAULT_MAX_ITER
    with stop.deferring_signals():
        found, run = answer(chain, settings, inherited, stop, started, is_evaluation=True, stages=stages)
    comm, converged = chain.comm, found.ending.converged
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
