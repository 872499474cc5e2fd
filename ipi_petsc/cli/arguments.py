"""A command's options: gathered from their three sources, and taken one by one as typed values."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ipi_petsc.errors import OptionError
from ipi_petsc.runtime.option_sources import environment_layers, merge_options
from ipi_petsc.runtime.options import Options, nearest_name
from ipi_petsc.runtime.values import Parser, parsed, word
from ipi_petsc.solver.settings import overlaid

# Python's keywords work too, where we use madupite's name.
ALIASES = {
    "discount": "discount_factor",
    "atol": "atol_pi",
    "max_iter": "max_iter_pi",
    "max_inner_iter": "max_iter_ksp",
    "ksp_max_it": "max_iter_ksp",
    "h": "help",
}
# Ignoring one of these would solve another problem than was meant.
_OTHER_TOOLS_NAMES = {
    **dict.fromkeys(("gamma", "beta", "df", "disc", "discounting"), "-discount_factor"),
    "interest_rate": "-discount_factor, which is 1/(1 + rate), or in continuous time -discount_rate",
    **dict.fromkeys(("maximize", "maximise", "max", "maxreward"), "-mode MAXREWARD"),
    **dict.fromkeys(("minimize", "minimise", "min", "mincost"), "-mode MINCOST"),
    **dict.fromkeys(("sense", "objective", "direction"), "-mode"),
    **dict.fromkeys(("tol", "tolerance", "eps", "epsilon", "precision"), "-rtol or -atol_pi"),
    **dict.fromkeys(("reward_structure", "reward_name", "rewstruct"), "-reward_model"),
    **dict.fromkeys(("average", "undiscounted", "reach", "property", "prop"), "-criterion"),
    **dict.fromkeys(("goal", "until"), "-target"),
    **dict.fromkeys(("unsafe", "bad", "forbidden"), "-avoid"),
    **dict.fromkeys(("stages", "periods", "steps", "finite_horizon"), "-horizon"),
    **dict.fromkeys(("terminal_states", "absorbing"), "-terminal"),
}
# PETSc's options start with the name of one of its classes, or are among these few.
_PETSC_NAME = re.compile(
    r"(ksp|pc|sub|mg|redundant|fieldsplit|vec|vecscatter|mat|is|sf|dm|snes|ts|tao|eps|viewer|draw|log|malloc|memory|mpi|random)_"
    r"|options_(left|view|monitor)$|(info|history|display|citations)$"
)


def is_petscs(name: str) -> bool:
    return bool(_PETSC_NAME.match(name))


def as_words(options: Options) -> list[str]:
    """For a command line. A value that could be taken for an option is joined to its name."""
    words: list[str] = []
    for name, value in options.items():
        words += [f"-{name}={value}"] if re.match(r"--?[^\W\d]", value) else filter(None, (f"-{name}", value))
    return words


class Arguments:
    """The command line wins over an options file, which wins over the environment and .petscrc."""

    def __init__(self, pairs: Iterable[tuple[str, str]]) -> None:
        direct, included, files = merge_options(pairs, "the command line")
        self.inputs: list[Path | str] = list(files)  # no output may replace one of these
        self.left: Options = {}  # what has not been taken yet
        self.typed = {ALIASES.get(name, name) for name in direct}  # on the command line itself
        self.of_the_model: set[str] = set()  # the names of its parameters
        stored, variables = environment_layers("skip_petscrc" in direct)
        # .petscrc is shared with other programs, so what we do not know there is no mistake.
        self.ambient = set(stored).difference(*variables, included, direct)
        for layer in (stored, *variables, included, direct):
            self.left = overlaid(self.left, {ALIASES.get(name, name): value for name, value in layer.items()})

    def take(self, name: str, parse: Parser = word, default: Any = None) -> Any:
        return parsed(name, self.left.pop(name), parse) if name in self.left else default

    def take_all(self, parsers: Mapping[str, Parser]) -> dict[str, Any]:
        return {name: self.take(name, parse) for name, parse in parsers.items() if name in self.left}

    def refuse_misspellings(self, ours: Iterable[str], command: str) -> None:
        """An option of ours that is misspelt or out of place would change the result, so do not wait for the solve."""
        for name in self.left:
            if name not in self.ambient:
                if name in _OTHER_TOOLS_NAMES:
                    raise OptionError(f"unknown option -{name}; here it is {_OTHER_TOOLS_NAMES[name]}")
                nearest = nearest_name(name, [*ours, *self.of_the_model], cutoff=0.8)
                if nearest == name:
                    raise OptionError(f"-{name} does not apply to {command}")
                if nearest and not is_petscs(name):
                    raise OptionError(f"unknown option -{name}; the nearest known name is -{nearest}")
