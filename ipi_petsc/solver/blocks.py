"""The pieces of the methods, for those who build their own.

All are collective, take and return vectors over all states, and use the user's sign and numbering.
"""

import time
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from ipi_petsc.errors import ConvergenceWarning, OptionError
from ipi_petsc.kernels.rows import EPS
from ipi_petsc.model.matrices import as_indices
from ipi_petsc.model.mdp import MDP
from ipi_petsc.model.rows import join_pairs
from ipi_petsc.runtime.layout import largest
from ipi_petsc.runtime.memory import require_memory
from ipi_petsc.runtime.options import environment_options, nearest_name
from ipi_petsc.runtime.stopping import StopRequest
from ipi_petsc.runtime.threads import one_blas_thread
from ipi_petsc.solver.linear.inner import InnerSolver
from ipi_petsc.solver.linear.user_options import workspace_for
from ipi_petsc.solver.outer.iterate import Iterate, own_part
from ipi_petsc.solver.settings import Settings

_EVALUATION_KEYWORDS = (
    "ksp_type", "pc_type", "nu", "omega", "batch_size", "restart", "petsc_options",
    "atol", "max_inner_iter", "time_limit", "initial_value",
)  # fmt: skip


@contextmanager
def _iterate_at(mdp: MDP, value: Any) -> Iterator[Iterate]:
    with closing(Iterate(mdp, skipping=False)) as iterate:
        iterate.assign(value, "value")
        yield iterate


def bellman(mdp: MDP, value: Any) -> np.ndarray:
    """TV."""
    with _iterate_at(mdp, value) as iterate:
        iterate.improve_policy()
        return mdp.team.concatenate(mdp.signed(iterate.best_q))


def bellman_residual(mdp: MDP, value: Any) -> np.ndarray:
    """V - TV."""
    with _iterate_at(mdp, value) as iterate:
        iterate.improve_policy()
        return mdp.team.concatenate(mdp.signed(-iterate.gap))


def greedy_policy(mdp: MDP, value: Any, current: Any = None) -> np.ndarray:
    """An action that attains TV in each state. On a tie, that of ``current``."""
    with _iterate_at(mdp, value) as iterate:
        if current is not None:
            iterate.policy[:] = _pairs_of(mdp, current)
        iterate.improve_policy()
        return mdp.team.concatenate(iterate.actions())


def q_values(mdp: MDP, value: Any) -> np.ndarray:
    """The (n, m) array g + γPV, with an infinite cost or reward where an action is unavailable."""
    n_own, rows = len(mdp.owned_states), mdp.rows
    require_memory(8 * mdp.n_states * mdp.n_actions, "the table of Q-values")
    table = np.full((n_own, mdp.n_actions), np.inf)
    with _iterate_at(mdp, value) as iterate:
        table[np.repeat(np.arange(n_own), np.diff(rows.pair_start)), rows.actions] = iterate.q_values()
    return mdp.team.concatenate(mdp.signed(table).ravel()).reshape(mdp.n_states, mdp.n_actions)


def policy_chain(mdp: MDP, policy: Any) -> tuple[sp.csr_matrix, np.ndarray]:
    """Pπ and gπ."""
    chosen = _pairs_of(mdp, policy)
    chain = join_pairs(mdp.team.all(mdp.own_pairs(chosen)))
    return chain.matrix(mdp.n_states), chain.payoffs


def _pairs_of(mdp: MDP, policy: Any) -> np.ndarray:
    rows = mdp.rows
    with mdp.team.failing_together():
        actions = own_part(mdp, as_indices(policy, "policy"), "policy")
        pairs = np.flatnonzero(rows.actions == np.repeat(actions, np.diff(rows.pair_start)))
        if len(pairs) < len(actions):
            state = np.flatnonzero(np.diff(np.searchsorted(pairs, rows.pair_start)) == 0)[0]
            raise mdp.spec.row_error(
                mdp.owned_states.start + state, actions[state], "the policy's action is not available"
            )
    return pairs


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


def evaluate_policy(mdp: MDP, policy: Any, *, keep_iterates: bool = False, **options: Any) -> Evaluation:
    """Solve (I - γPπ)θ = gπ with one KSP until ‖gπ - (I - γPπ)θ‖∞ ≤ atol, by default about 1e-11 ‖gπ‖∞.

    It takes ``solve``'s keywords for the inner solver, and atol, max_inner_iter (10,000), time_limit and
    initial_value. ``ksp_type="preonly", pc_type="lu"`` is a direct solve.
    """
    started = time.perf_counter()
    for name in options:
        if name not in _EVALUATION_KEYWORDS:
            raise OptionError(
                f"evaluate_policy has no keyword {name!r}; the nearest is {nearest_name(name, _EVALUATION_KEYWORDS)!r}"
            )
    inherited, team = environment_options(), mdp.team
    settings = Settings.of({"method": "ipi", **options}, inherited)
    pairs, stop = _pairs_of(mdp, policy), StopRequest(team, settings.time_limit)
    history: list[InnerRecord] = []
    with (
        stop.deferring_signals(),
        one_blas_thread(),
        _iterate_at(mdp, 0 if settings.initial_value is None else settings.initial_value) as start,
        workspace_for(mdp, settings, inherited, stop) as workspace,
        closing(
            InnerSolver(
                workspace, settings.ksp_type or "gmres", settings.pc_type or "none", batch_size=settings.batch_size
            )
        ) as inner,
    ):

        def record(iteration: int, correction: Any, residual: np.ndarray) -> np.ndarray:
            value = team.concatenate(mdp.signed(start.value + correction))
            with np.errstate(over="ignore"):
                norms = team.max(largest(residual))[0], team.sum(residual @ residual)[0] ** 0.5
            del history[iteration:]  # some KSPs show one iteration more than once
            history.append(
                InnerRecord(iteration, *norms, time.perf_counter() - started, value if keep_iterates else None)
            )
            return value

        rhs = start.q_values()[pairs] - start.value
        value = record(0, 0.0, rhs)
        scale = max(team.max(largest(mdp.rows.costs[pairs]))[0], 1e-3 * history[0].residual)
        atol = scale * max(1e-11, 100 * EPS / (1 - mdp.discount)) if settings.atol is None else settings.atol
        status, iterations = "converged", 0
        workspace.system.assemble(pairs)
        if history[0].residual > atol:
            result = inner.solve(rhs, history[0].residual, atol, settings.max_inner_iter or 10_000, observer=record)
            status, iterations = result.status, result.iterations
            value = record(iterations, result.correction, result.residual)
    if status != "converged" and team.rank == 0:
        message = f"not converged: the evaluation ended by {status} with residual {history[-1].residual:.2e}"
        warnings.warn(f"{message}; raise max_inner_iter, or try another ksp_type or pc_type", ConvergenceWarning, 2)
    return Evaluation(value, status == "converged", status, history[-1].residual, iterations, history)
