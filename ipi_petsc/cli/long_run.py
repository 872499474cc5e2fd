"""The options that follow the optimal policy: a simulation, and its stationary distribution."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ipi_petsc.answers.simulation import simulate, table_of_steps
from ipi_petsc.answers.solution import Solution
from ipi_petsc.answers.stationary import stationary_distribution
from ipi_petsc.cli.arguments import Arguments
from ipi_petsc.errors import OptionError
from ipi_petsc.formats.results import is_table, write_columns, write_vector
from ipi_petsc.mdp import MDP, model_of
from ipi_petsc.model.arguments.selections import start_of
from ipi_petsc.model.spaces.columns import named_columns
from ipi_petsc.runtime.values import Parser, whole, word

FILES = ("file_simulation", "file_stationary")
_PARSERS: dict[str, Parser] = {"start": word, "steps": whole, "runs": whole, "simulation_seed": whole}
OPTIONS = (*FILES, *_PARSERS)


class LongRun:
    def __init__(self, arguments: Arguments, paths: Mapping[str, str]) -> None:
        self._given = arguments.take_all(_PARSERS)
        for name in self._given:
            if "file_simulation" not in paths and not (name == "start" and "file_stationary" in paths):
                raise OptionError(f"-{name} needs -file_simulation" + " or -file_stationary" * (name == "start"))
        if "file_simulation" in paths and not {"start", "steps"} <= self._given.keys():
            raise OptionError("-file_simulation needs -start STATE and -steps N")

    def check(self, mdp: MDP) -> None:
        """Before a long solve."""
        if "start" in self._given:
            start_of(model_of(mdp).spec, self._given["start"])

    def writer(self, name: str, mdp: MDP, solution: Solution) -> Callable[[str], None]:
        """Collective, unlike what it returns."""
        given: dict[str, Any] = self._given
        if name == "file_simulation":
            counts = {"steps": given["steps"], "runs": given.get("runs", 1), "seed": given.get("simulation_seed")}
            runs = simulate(mdp, solution, start=given["start"], **counts)
            return lambda path: write_columns(path, table_of_steps(runs))
        shares = stationary_distribution(mdp, solution, given.get("start"))

        def write(path: str) -> None:
            if is_table(path):
                write_columns(path, named_columns(mdp, np.arange(mdp.n_states), None) | {"probability": shares})
            else:
                write_vector(path, shares, "probability", None)

        return write
