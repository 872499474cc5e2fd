"""``solve``, the entry point, and the bounds on an answer's error."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ipi_petsc.answers.solution import Solution, solution_of
from ipi_petsc.errors import warn_of_convergence, warn_of_input
from ipi_petsc.kernels.rows import EPS
from ipi_petsc.mdp import MDP, model_of
from ipi_petsc.model.vectors import own_costs_to_go, own_values
from ipi_petsc.runtime.clock import now
from ipi_petsc.runtime.files import FilePath
from ipi_petsc.runtime.floating_point import allowing_underflow
from ipi_petsc.runtime.keywords import refusing_unknown_keywords
from ipi_petsc.runtime.memory import out_of_memory_explained
from ipi_petsc.runtime.option_sources import environment_options
from ipi_petsc.runtime.stopping import StopRequest
from ipi_petsc.solver.bounds import discounted_bounds
from ipi_petsc.solver.criteria.dispatch import answer
from ipi_petsc.solver.records import Progress
from ipi_petsc.solver.settings import Settings

_interrupted: list[Solution] = []


@allowing_underflow
@refusing_unknown_keywords
def solve(
    mdp: MDP,
    method: str | None = None,
    *,
    criterion: str | None = None,
    target: ArrayLike | Iterable[Any] | None = None,
    avoid: ArrayLike | Iterable[Any] | None = None,
    horizon: int | None = None,
    terminal_value: ArrayLike | Solution | Mapping[Any, float] | None = None,
    keep_stages: bool | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    preset: str | None = None,
    max_iter: int | None = None,
    max_inner_iter: int | None = None,
    time_limit: float | None = None,
    initial_value: ArrayLike | Solution | Mapping[Any, float] | None = None,
    callback: Callable[[Progress], Any] | None = None,
    verbose: bool = False,
    gather: bool = True,
    ksp_type: str | None = None,
    pc_type: str | None = None,
    alpha: float | str | Callable[[int, float], float] | None = None,
    nu: float | None = None,
    omega: float | None = None,
    batch_size: int | None = None,
    restart: int | None = None,
    petsc_options: Mapping[str, object] | None = None,
    opi_steps: int | None = None,
    vi_alpha: float | None = None,
    skipping: bool | None = None,
    shift: bool | None = None,
    sweeps: int | None = None,
    reorder: bool | None = None,
    reuse_pc: bool | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float | None = None,
    resume: FilePath | None = None,
) -> Solution:
    """Find the optimal value of each state, and a policy that attains it. Collective.

    method: "auto", "ipi", "pi", "vi" or "opi". With none named, a keyword of one method selects it, else "auto".

    What is optimised
        criterion: "total", the expected sum of the discounted payoffs; "average", the payoff a step in the long run;
            or "max_reach" or "min_reach", the probability of getting to the target.
        target: states at which the process ends: their numbers, labels or points, a mask, a name in
            ``mdp.state_sets``, or an expression over names, such as "done & !error".
        avoid: states, given in the same way, which it is a failure to get to before the target.
        horizon, terminal_value: a number of stages, and what each state is worth after them.
        keep_stages: False keeps only the value and the policy of stage 0.

    For every method
        rtol: holds each state to the size of its own terms; 1e-10 unless atol is given.
        atol: a bound on ‖V - TV‖∞. With both, either will do.
        preset: the name of a set of these keywords, to which any that are given are preferred.
        max_iter (100,000), time_limit: limits on the outer steps and on the seconds.
        initial_value: a number, a vector or a solution. The default is 0, and for "auto" an upper bound.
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
    its last. A bad option raises ``OptionError``. After Ctrl-C, ``last_interrupted()`` has the best iterate.
    """
    keywords = {name: value for name, value in locals().items() if name != "mdp"}
    started, model = now(), model_of(mdp, "solve")
    with model.comm.failing_together():
        # PETSC_OPTIONS counts, but what a host program has put in the database is meant for its own solvers.
        inherited = environment_options()
        settings = Settings.of(keywords, inherited)
    stop = StopRequest(model.comm, settings.time_limit)
    solution = None
    try:
        with stop.deferring_signals(), out_of_memory_explained():
            solution = solution_of(*answer(model, settings, inherited, stop, started), model)
    except KeyboardInterrupt as interrupt:
        if solution is not None:
            _interrupted[:] = [solution]
            interrupt.args = interrupt.args or ("ipi_petsc.last_interrupted() has the best iterate so far",)
        raise
    if not solution.converged and model.comm.rank == 0:
        warn_of_convergence(f"not converged: {solution.reason}")
    if solution.checkpoint_error:
        warn_of_input(f"the checkpoint is out of date: {solution.checkpoint_error}")
    return solution


def last_interrupted() -> Solution | None:
    """What the latest solve that ended in a ``KeyboardInterrupt`` had found by then."""
    return _interrupted[0] if _interrupted else None


@allowing_underflow
def error_bounds(mdp: MDP, value: ArrayLike) -> np.ndarray:
    """A true bound on |V - V*| for each state, for any V. It takes about as long as a solve. Collective."""
    model = model_of(mdp, "error_bounds")
    model.spec.require_discount()
    if model.discount < 1:
        return model.comm.concatenate(discounted_bounds(model, own_costs_to_go(model, value)))
    given = own_values(model, value, "value", allows_infinity=True)
    found = answer(model, Settings(method="auto"), {}, StopRequest(model.comm), now())[0]
    with np.errstate(invalid="ignore"):
        distance = np.where(given == found.value, 0.0, np.abs(given - found.value))
    return model.comm.concatenate((distance + found.bounds) * (1 + 2 * EPS))
