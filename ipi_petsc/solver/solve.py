"""The entry point."""

import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from ipi_petsc.errors import ConvergenceWarning, InputWarning, ModelError
from ipi_petsc.model.mdp import MDP
from ipi_petsc.runtime.files import FilePath
from ipi_petsc.runtime.keywords import refusing_unknown_keywords
from ipi_petsc.runtime.option_sources import environment_options
from ipi_petsc.solver.run import run
from ipi_petsc.solver.settings import Settings
from ipi_petsc.solver.solution import Progress, Solution


@refusing_unknown_keywords
def solve(
    mdp: MDP,
    method: str | None = None,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    preset: str | None = None,
    max_iter: int | None = None,
    max_inner_iter: int | None = None,
    time_limit: float | None = None,
    initial_value: ArrayLike | None = None,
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

    For every method
        rtol: holds each state to the size of its own terms; 1e-10 unless atol is given.
        atol: a bound on ‖V - TV‖∞. With both, either will do.
        preset: the name of a set of these keywords, to which any that are given are preferred.
        max_iter (100,000), time_limit: limits on the outer steps and on the seconds.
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
    keywords = {name: value for name, value in locals().items() if name != "mdp"}
    started = time.perf_counter()
    if not isinstance(mdp, MDP):
        raise ModelError(f"solve takes an MDP, as made by MDP(P, costs=g, discount=...), not {type(mdp).__name__}")
    with mdp.team.failing_together():
        # PETSC_OPTIONS counts, but what a host program has put in the database is meant for its own solvers.
        inherited = environment_options()
        settings = Settings.of(keywords, inherited)
    if not mdp.spec.has_payoffs and mdp.team.rank == 0:
        warnings.warn("the model's file has no rewards, so every value is 0", InputWarning, stacklevel=3)
    solution = run(mdp, settings, inherited, started)
    if not solution.converged and mdp.team.rank == 0:
        warnings.warn(f"not converged: {solution.reason}", ConvergenceWarning, stacklevel=3)
    if solution.checkpoint_error:
        warnings.warn(f"the checkpoint is out of date: {solution.checkpoint_error}", InputWarning, stacklevel=3)
    return solution
