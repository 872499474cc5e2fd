"""Modules of earlier releases that defined public names. Programs may import from them, and pickles refer to them."""

import sys
from types import ModuleType
from typing import Any

from ipi_petsc import loading, mdp, operators, solving
from ipi_petsc.answers import evaluation, simulation, solution, stationary
from ipi_petsc.model.released import Rows
from ipi_petsc.runtime.communicator import Communicator


def _module_with(**members: Any) -> ModuleType:
    module = ModuleType("ipi_petsc.moved")
    vars(module).update(members)
    return module


def keep_old_paths() -> None:
    moved = {
        "model.mdp": mdp,
        "formats.load": loading,
        "solver.blocks": operators,
        "solver.evaluation": evaluation,
        "solver.simulation": simulation,
        "solver.solution": _module_with(**vars(solution), Progress=solving.Progress),
        "solver.solve": solving,
        "solver.stationary": stationary,
        "model.rows": _module_with(Rows=Rows),
        "runtime.team": _module_with(Team=Communicator),
    }
    sys.modules.update({f"ipi_petsc.{path}": module for path, module in moved.items()})
