"""The options that become keywords of ``solve``."""

from pathlib import Path
from typing import Any

from ipi_petsc.answers.reading import read_vector
from ipi_petsc.cli.arguments import Arguments
from ipi_petsc.cli.user_code import function_named
from ipi_petsc.mdp import MDP, model_and_stages
from ipi_petsc.runtime.archive import damage_reported
from ipi_petsc.runtime.values import Parser, flag, real, whole, word
from ipi_petsc.solver.settings import PARSERS, forcing


def function(text: str) -> Any:
    """MODULE:FUNCTION"""
    return function_named(word(text), "callback")


def forcing_or_function(text: str) -> Any:
    """a number, or decreasing, adaptive or guaranteed, or FILE.py:FUNCTION"""
    return function_named(text, "alpha") if ":" in text or text.endswith(".py") else forcing(text)


def thread_count(text: str) -> int | str:
    """a whole number, or all"""
    return text if text == "all" else whole(text)


_MADUPITE_NAMES = {"atol": "atol_pi", "max_iter": "max_iter_pi", "max_inner_iter": "max_iter_ksp"}
# Those that describe a method, and so can vary in a comparison.
METHOD_OPTIONS = {_MADUPITE_NAMES.get(name, name): parse for name, parse in PARSERS.items()}
METHOD_OPTIONS |= {"alpha": forcing_or_function, "initial_value": word}
RUN_OPTIONS: dict[str, Parser] = {
    "time_limit": real,
    "verbose": flag,
    "gather": flag,
    "threads": thread_count,
    "callback": function,
    "checkpoint": word,
    "checkpoint_every": real,
    "resume": word,
}
_VECTORS = {"initial_value", "terminal_value"}
_KEYWORDS = {option: keyword for keyword, option in _MADUPITE_NAMES.items()}


def take_method(arguments: Arguments) -> dict[str, Any]:
    keywords = {_KEYWORDS.get(name, name): value for name, value in arguments.take_all(METHOD_OPTIONS).items()}
    return with_numbers_read(keywords, arguments)


def with_numbers_read(keywords: dict[str, Any], arguments: Arguments) -> dict[str, Any]:
    """A vector is a number, or else stays the name of its file."""
    for name in _VECTORS & keywords.keys():
        try:
            keywords[name] = float(keywords[name])
        except ValueError:
            arguments.inputs.append(keywords[name])
            with damage_reported(keywords[name], "readable"):  # before a long build
                Path(keywords[name]).expanduser().stat()
    return keywords


def with_files_read(keywords: dict[str, Any], mdp: MDP) -> dict[str, Any]:
    """A file of values is read once the model is there to name its states. Collective."""
    files = {name: keywords[name] for name in _VECTORS if isinstance(keywords.get(name), str)}
    with model_and_stages(mdp)[0].comm.failing_together():
        vectors = {name: read_vector(path, "value", model_and_stages(mdp)[0].spec) for name, path in files.items()}
    return keywords | vectors
