"""``compare``: a grid of settings, on one model or on several."""

import copy
import dataclasses
import shlex
import sys
from contextlib import closing
from pathlib import Path
from typing import Any

from ipi_petsc.analysis.comparison import Comparison
from ipi_petsc.analysis.machine import hardware, versions
from ipi_petsc.analysis.plots import check_plot_kind
from ipi_petsc.analysis.trial import Trial
from ipi_petsc.analysis.trial_runner import TrialRunner
from ipi_petsc.cli.arguments import as_words
from ipi_petsc.cli.grid import Grid
from ipi_petsc.cli.model_options import ModelChoice
from ipi_petsc.cli.outputs import OUTPUT_OPTIONS, Outputs
from ipi_petsc.cli.question import QUESTION_OPTIONS, take_question
from ipi_petsc.cli.races import Race, as_text, races_of, run_race
from ipi_petsc.cli.session import Session
from ipi_petsc.cli.solver_options import take_method
from ipi_petsc.errors import OptionError, OutputError, warn_of_input
from ipi_petsc.formats.results import write_json
from ipi_petsc.formats.tables.writer import as_cell, delimiter_of, write_table
from ipi_petsc.runtime.files import atomic_write
from ipi_petsc.runtime.ledger import PHASES
from ipi_petsc.runtime.option_sources import INCLUDES, Pairs
from ipi_petsc.runtime.terminal import say
from ipi_petsc.runtime.values import flag, real, whole, word

FILES = ("output", "plot", "file_winner")
OPTIONS = (*FILES, "plot_kind", "repeats", "time_limit", "quiet")
_OF_THE_COMMAND = {*OUTPUT_OPTIONS, *OPTIONS, "log_view", "options_left", "options_view", "skip_petscrc"}
_COLUMNS = ("seconds", "outer_iterations", "inner_iterations", "residual", "error_bound", "outcome", "message")
_COUNTS = ("states", "matvecs", "sweeps", "missed")


def compare_command(pairs: Pairs, session: Session) -> int:
    grid = Grid(pairs, _OF_THE_COMMAND | QUESTION_OPTIONS.keys(), session.known_options)
    repeated = ["compare", *_words_that_repeat(pairs, grid)]
    arguments = copy.deepcopy(grid.points[0].arguments)
    choice = ModelChoice(arguments, session, grid.points[0].function)
    outputs, kinds = Outputs(arguments, FILES), arguments.take("plot_kind", word, "").split(",")
    limits = {"repeats": arguments.take("repeats", whole, 3), "time_limit": arguments.take("time_limit", real, 60.0)}
    quiet = arguments.take("quiet", flag, False)
    if viewer := arguments.left.get("log_view"):  # it is left to PETSc, as in earlier releases
        warn_of_input(f"-log_view {viewer} logs none of compare's solves; without a value it prints each setting's log")
    logs = not viewer and arguments.take("log_view", str) is not None
    take_question(arguments, choice)
    take_method(arguments)
    session.start(arguments, "compare", one_process=True)  # which takes the environment's options away
    races = races_of(grid.points, session, _OF_THE_COMMAND)
    arguments.inputs += [path for point in grid.points for path in point.arguments.inputs]
    plots = _plots_to_draw(outputs.paths.pop("plot", None), kinds, races)
    outputs.paths |= plots
    _check_outputs(outputs, races, session)

    unused = []
    with closing(TrialRunner(**limits, logs=logs)) as runner:
        for race in races:
            unused.append(run_race(race, runner, limits["time_limit"], quiet, may_fail=len(races) > 1))
            with outputs.aside():
                say("\n" * (race is not races[0]) + race.description, sys.stdout)
                print(race.trials)
    for name, warning in unused[0].items():
        warn_of_input(warning)
        session.leave_unused(name, arguments.left.get(name, ""))
    if "output" in outputs.paths:
        _write_results(outputs.paths["output"], races, limits | versions() | hardware(), repeated)
    for name, kind in zip(plots, kinds, strict=False):
        Comparison(trial for race in races for trial in race.trials).plot(outputs.paths[name], kind or "convergence")
    if any(race.trials[0].outcome != "converged" for race in races):
        print("no setting converged" + " on one of the models" * (len(races) > 1), file=sys.stderr)
        return 1
    if "file_winner" in outputs.paths:
        _write_winner(outputs.paths["file_winner"], races[0])
    return 0


def _words_that_repeat(pairs: Pairs, grid: Grid) -> list[str]:
    """Without the outputs, and with what the environment and an options file have added, unless files are compared."""
    options = dict(pairs)
    if not grid.varies_files:
        added = {
            name: f"[{value}]" if "," in value and name.startswith(("ksp_", "pc_")) else value
            for point in grid.points
            for name, value in point.arguments.left.items()
            if name not in point.arguments.ambient or name.startswith(("ksp_", "pc_"))
        }
        options = {name: value for name, value in (added | options).items() if name not in INCLUDES}
    return as_words({name: options[name] for name in options if name not in (*FILES, *OUTPUT_OPTIONS, "plot_kind")})


def _plots_to_draw(path: str | None, kinds: list[str], races: list[Race]) -> dict[str, str]:
    """For each kind, a name for messages and a path. Several kinds each get theirs as the end of the file's name."""
    if path is None:
        if any(kinds):
            raise OptionError("-plot_kind needs -plot FILE")
        return {}
    for kind in filter(None, kinds):
        check_plot_kind(kind)
    if "scaling" in kinds and len(races) == 1:
        raise OptionError("-plot_kind scaling needs several values of a model's parameter, or several models")
    if len(kinds) == 1:
        return {"plot": path}
    return {f"plot {kind}": str(Path(path).with_stem(f"{Path(path).stem}-{kind}")) for kind in kinds}


def _check_outputs(outputs: Outputs, races: list[Race], session: Session) -> None:
    output = outputs.paths.get("output")
    if output and not (delimiter_of(output) or output.lower().endswith(".json")):
        raise OutputError(f"cannot tell what to write to {output}: use .csv, .tsv or .json")
    if len(races) > 1 and "file_winner" in outputs.paths:
        varied = f"-{min(races[0].parameters)} has several values" if races[0].parameters else "several are named"
        raise OptionError(f"-file_winner is for one model, and {varied}")
    outputs.check(session.comm)


def _write_results(path: str, races: list[Race], context: dict[str, Any], repeated: list[str]) -> None:
    trials = [(race.description, trial) for race in races for trial in race.trials]
    if not delimiter_of(path):
        listed = [dataclasses.asdict(trial) | {"model": model} for model, trial in trials]
        write_json(path, {"model": races[0].description, "arguments": repeated} | context | {"trials": listed})
        return
    rows = [_row(trial, model, context) for model, trial in trials]
    write_table(path, list(rows[0]), (list(row.values()) for row in rows))


def _row(trial: Trial, model: str, context: dict[str, Any]) -> dict[str, Any]:
    row = {"setting": as_cell(trial.name)} | {name: getattr(trial, name) for name in _COLUMNS} | {"model": model}
    row |= context | {name: getattr(trial, name) for name in _COUNTS} | {"aid": trial.aid and trial.aid["kind"]}
    row |= {f"seconds_{phase}": trial.timings.get(phase) for phase in PHASES}
    return row | {"arguments": as_cell(shlex.join(trial.arguments))}


def _write_winner(path: str, race: Race) -> None:
    winner = race.trials[0]
    with atomic_write(path, text=True) as stream:
        title = f"# The fastest of {len(race.trials)} settings, at {winner.seconds:.3g} s, on {race.description}"
        print(title, file=stream)
        for option in (race.settings[winner.name] or {"method": "auto"}).items():
            print(as_text(dict([option])), file=stream)
