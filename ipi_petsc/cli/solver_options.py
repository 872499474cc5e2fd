"""The options that become keywords of ``solve``."""

import importlib
import sys
from typing import Any

import numpy as np

from ipi_petsc.cli.arguments import Arguments
from ipi_petsc.errors import FormatError, OptionError
from ipi_petsc.runtime.archive import damage_reported
from ipi_petsc.runtime.values import Parser, flag, real, word
from ipi_petsc.solver.settings import PARSERS
from ipi_petsc.solver.solution import load_solution


def function(text: str) -> Any:
    """MODULE:FUNCTION"""
    module, name = text.split(":")
    if "" not in sys.path:
        sys.path.append("")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise OptionError(f"-callback {text}: {error}") from error


_MADUPITE_NAMES = {"atol": "atol_pi", "max_iter": "max_iter_pi", "max_inner_iter": "max_iter_ksp"}
# Those that describe a method, and so can vary in a comparison.
METHOD_OPTIONS = {_MADUPITE_NAMES.get(name, name): parse for name, parse in PARSERS.items()} | {"initial_value": word}
RUN_OPTIONS: dict[str, Parser] = {
    "time_limit": real,
    "verbose": flag,
    "gather": flag,
    "callback": function,
    "checkpoint": word,
    "checkpoint_every": real,
    "resume": word,
}
_KEYWORDS = {option: keyword for keyword, option in _MADUPITE_NAMES.items()}


def take_method(arguments: Arguments) -> dict[str, Any]:
    keywords = {_KEYWORDS.get(name, name): value for name, value in arguments.take_all(METHOD_OPTIONS).items()}
    if "initial_value" in keywords:
        try:
            keywords["initial_value"] = float(keywords["initial_value"])
        except ValueError:
            arguments.inputs.append(keywords["initial_value"])
            keywords["initial_value"] = read_vector(keywords["initial_value"], "value")
    return keywords


def read_vector(path: str, part: str, as_text: bool = False) -> np.ndarray:
    """The ``part`` of a saved solution, or a file with one entry a line."""
    if path.lower().endswith(".npz"):
        return getattr(load_solution(path), part)
    with damage_reported(path, "a file with one entry a line"), open(path, encoding="utf-8-sig") as stream:
        lines = [line.strip() for line in stream if line.strip()]
        if not lines:
            raise FormatError(f"{path} is empty")
        return np.array(lines) if as_text else np.array(list(map(float, lines)))
