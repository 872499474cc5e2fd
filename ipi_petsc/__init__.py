"""Exact solution of large Markov decision processes, by inexact policy iteration on PETSc.

Importing the package does not start PETSc; making the first model does.
"""

from ipi_petsc import analysis, gallery
from ipi_petsc.errors import (
    ConvergenceWarning,
    FormatError,
    InputError,
    InputWarning,
    ModelError,
    OptionError,
    OutputError,
    SetupError,
)
from ipi_petsc.formats.load import load
from ipi_petsc.formats.results import write_policy
from ipi_petsc.kernels.cache import hooks as _hooks
from ipi_petsc.model.mdp import MDP
from ipi_petsc.runtime import clock as _clock
from ipi_petsc.solver.blocks import (
    bellman,
    bellman_residual,
    greedy_policy,
    policy_chain,
    q_values,
)
from ipi_petsc.solver.evaluation import Evaluation, evaluate_policy
from ipi_petsc.solver.simulation import Simulation, simulate
from ipi_petsc.solver.solution import Progress, Solution, StepRecord, load_solution
from ipi_petsc.solver.solve import error_bounds, last_interrupted, solve
from ipi_petsc.solver.stationary import stationary_distribution
from ipi_petsc.version import __version__

_hooks.while_loading = _clock.paused
_hooks.on_compiling, _hooks.on_failed_save = _clock.announce_compiling, _clock.announce_failed_save

__all__ = [
    "MDP",
    "ConvergenceWarning",
    "Evaluation",
    "FormatError",
    "InputError",
    "InputWarning",
    "ModelError",
    "OptionError",
    "OutputError",
    "Progress",
    "SetupError",
    "Simulation",
    "Solution",
    "StepRecord",
    "__version__",
    "analysis",
    "bellman",
    "bellman_residual",
    "error_bounds",
    "evaluate_policy",
    "gallery",
    "greedy_policy",
    "last_interrupted",
    "load",
    "load_solution",
    "policy_chain",
    "q_values",
    "simulate",
    "solve",
    "stationary_distribution",
    "write_policy",
]
