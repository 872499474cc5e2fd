"""``compare``: a grid of settings on one model."""

import dataclasses
import itertools
import shlex
import sys
from collections.abc import Iterator
from typing import Any

from ipi_petsc.analysis.comparison import Trial, compare
from ipi_petsc.analysis.machine import hardware, versions
from ipi_petsc.analysis.plots import plot_comparison
from ipi_petsc.cli.arguments import Arguments
from ipi_petsc.cli.model_options import MODEL_OPTIONS, ModelChoice, describe
from ipi_petsc.cli.outputs import OUTPUT_OPTIONS, Outputs
from ipi_petsc.cli.question import QUESTION_OPTIONS, take_question
from ipi_petsc.cli.session import Session
from ipi_petsc.cli.solver_options import take_method, with_files_read, with_numbers_read
from ipi_petsc.errors import OutputError
from ipi_petsc.formats.results import write_json
from ipi_petsc.formats.tables.writer import as_cell, delimiter_of, write_table
from ipi_petsc.runtime.files import atomic_write
from ipi_petsc.runtime.options import Options
from ipi_petsc.runtime.terminal import say
from ipi_petsc.runtime.values import flag, real, whole
from ipi_petsc.solver.linear.inner import refuse_unknown_types
from ipi_petsc.solver.settings import METHODS_OF_KEYWORD, TYPES_OF_KEYWORD, Settings

FILES = ("output", "plot", "file_winner")
OPTIONS = (*FILES, "repeats", "time_limit", "quiet")
_NOT_VARIED = {*MODEL_OPTIONS, *OUTPUT_OPTIONS, *QUESTION_OPTIONS, *OPTIONS}
_COLUMNS = ("seconds", "outer_iterations", "inner_iterations", "residual", "error_bound", "outcome", "message")

Pairs = list[tuple[str, str]]


def compare_command(pairs: Pairs, session: Session) -> int:
    grid = list(_expand(pairs))
    arguments = Arguments(grid[0])
    choice, outputs = ModelChoice(arguments), Outputs(arguments, FILES)
    repeats, time_limit = arguments.take("repeats", whole, 3), arguments.take("time_limit", real, 60.0)
    question = with_numbers_read(take_question(arguments, choice), arguments)
    quiet = arguments.take("quiet", flag, False)
    points = list(map(Arguments, grid))  # while the environment still has its options
    take_method(arguments)
    session.start(arguments, "compare", one_process=True)
    output = outputs.paths.get("output")
    if output and not (delimiter_of(output) or output.lower().endswith(".json")):
        raise OutputError(f"cannot tell what to write to {output}: use .csv, .tsv or .json")

    options_of, settings = {}, {}
    for own in points:
        options = own.left = _applicable(
            {name: value for name, value in own.left.items() if name not in _NOT_VARIED}, len(grid) > 1
        )
        name = _as_words(options) or "-method auto"
        options_of[name] = dict(options)
        settings[name] = take_method(own) | {"petsc_options": own.left}
        arguments.inputs += own.inputs
        checked = Settings.of(settings[name] | question, {})  # a mistyped value is no result
        refuse_unknown_types(checked.ksp_type, checked.pc_type)
    outputs.check(session.comm)

    mdp = choice.build(progress=not quiet)
    settings = {name: with_files_read(keywords | question, mdp) for name, keywords in settings.items()}
    trials = compare(mdp, settings, repeats=repeats, time_limit=time_limit, on_trial=None if quiet else _announce)
    context = {
        "model": describe(choice.title, mdp),
        "repeats": repeats,
        "time_limit": time_limit,
        **versions(),
        **hardware(),
    }
    if output:
        _write_results(output, trials, context)
    if "plot" in outputs.paths:
        plot_comparison(trials, outputs.paths["plot"])
    has_winner = trials[0].outcome == "converged"
    if has_winner and "file_winner" in outputs.paths:
        with atomic_write(outputs.paths["file_winner"], text=True) as stream:
            print(
                f"# The fastest of {len(trials)} settings, at {trials[0].seconds:.3g} s, on {context['model']}",
                file=stream,
            )
            for option in (options_of[trials[0].name] or {"method": "auto"}).items():
                print(_as_words(dict([option])), file=stream)
    with outputs.aside():
        say(context["model"], sys.stdout)
        print(trials)
    if not has_winner:
        print("no setting converged", file=sys.stderr)
    return 0 if has_winner else 1


def _expand(pairs: Pairs) -> Iterator[Pairs]:
    """Every combination of the solver options' values, which are joined by commas."""
    axes = (
        [(name, value)] if name in _NOT_VARIED else [(name, item) for item in value.split(",")] for name, value in pairs
    )
    return map(list, itertools.product(*axes))


def _applicable(options: Options, is_grid: bool) -> Options:
    """In a grid, -ksp_type must not spoil the points with -method vi, nor -nu those with -ksp_type gmres."""

    def applies(name: str) -> bool:
        owner, kinds = TYPES_OF_KEYWORD.get(name, ("", ()))
        fits_method = name not in METHODS_OF_KEYWORD or options.get("method") in (None, *METHODS_OF_KEYWORD[name])
        return fits_method and options.get(owner) in (None, *kinds)

    return {name: value for name, value in options.items() if not is_grid or applies(name)}


def _as_words(options: Options) -> str:
    return " ".join(f"-{name} {shlex.quote(value)}" if value else f"-{name}" for name, value in options.items())


def _announce(trial: Trial) -> None:
    say(f"{trial.name}: {trial.outcome}" + (f" ({trial.message})" if trial.message else ""), sys.stderr)


def _write_results(path: str, trials: list[Trial], context: dict[str, Any]) -> None:
    if not delimiter_of(path):
        write_json(path, context | {"trials": [dataclasses.asdict(trial) for trial in trials]})
        return
    rows = ([as_cell(trial.name), *(getattr(trial, name) for name in _COLUMNS), *context.values()] for trial in trials)
    write_table(path, ("setting", *_COLUMNS, *context), rows)
