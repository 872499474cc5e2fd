"""``compare``: a grid of settings, on one model or on several."""

import dataclasses
import itertools
import shlex
import sys
from collections.abc import Iterator
from typing import Any

from ipi_petsc.analysis.comparison import Comparison, Trial, compare
from ipi_petsc.analysis.machine import hardware, versions
from ipi_petsc.analysis.plots import plot_comparison
from ipi_petsc.cli.arguments import Arguments
from ipi_petsc.cli.model_function import FOR_THE_SOLVER, ModelFunction
from ipi_petsc.cli.model_options import DISCOUNT_OPTIONS, MODEL_OPTIONS, ModelChoice, describe, model_function
from ipi_petsc.cli.outputs import OUTPUT_OPTIONS, Outputs
from ipi_petsc.cli.parameters import takes_a_list
from ipi_petsc.cli.question import QUESTION_OPTIONS, take_question
from ipi_petsc.cli.session import Session
from ipi_petsc.cli.solver_options import take_method, with_files_read, with_numbers_read
from ipi_petsc.errors import InputError, OptionError, OutputError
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
Result = tuple[str, Comparison]  # with a description of the model


@dataclasses.dataclass
class _Race:
    """The settings to time on one model, by name."""

    choice: ModelChoice
    options: dict[str, Options] = dataclasses.field(default_factory=dict)
    keywords: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)


def compare_command(pairs: Pairs, session: Session) -> int:
    function = _model_function_in(pairs, session)
    lists = {option for option, item in function.options.items() if takes_a_list(item)} if function else set()
    of_model = DISCOUNT_OPTIONS | (function.options.keys() - lists if function else set())
    swept = {name for name, value in pairs if name in of_model and "," in value}
    grid = list(_expand(pairs, (_NOT_VARIED | lists) - of_model))
    arguments = Arguments(grid[0])
    choice, outputs = ModelChoice(arguments, session, function), Outputs(arguments, FILES)
    limits = {"repeats": arguments.take("repeats", whole, 3), "time_limit": arguments.take("time_limit", real, 60.0)}
    question = with_numbers_read(take_question(arguments, choice), arguments)
    quiet = arguments.take("quiet", flag, False)
    points = [(_as_words({key: value for key, value in point if key in swept}), Arguments(point)) for point in grid]
    take_method(arguments)
    session.start(arguments, "compare", one_process=True)  # which takes the environment's options away
    output = outputs.paths.get("output")
    if output and not (delimiter_of(output) or output.lower().endswith(".json")):
        raise OutputError(f"cannot tell what to write to {output}: use .csv, .tsv or .json")
    if swept and "file_winner" in outputs.paths:
        raise OptionError(f"-file_winner is for one model, and -{min(swept)} has several values")

    races: dict[str, _Race] = {}
    for label, own in points:
        race = races.setdefault(label, _Race(ModelChoice(own, session, function)))
        take_question(own, race.choice)
        _enter(race, label, own, question, is_grid=len(grid) > 1)
        arguments.inputs += own.inputs
    outputs.check(session.comm)

    results = []
    for race in races.values():
        results.append(_run(race, limits, quiet, may_fail=bool(swept)))
        with outputs.aside():
            say("\n" * (len(results) > 1) + results[-1][0], sys.stdout)
            print(results[-1][1])
    if output:
        _write_results(output, results, limits | versions() | hardware())
    if "plot" in outputs.paths:
        plot_comparison([trial for _, trials in results for trial in trials], outputs.paths["plot"])
    if any(trials[0].outcome != "converged" for _, trials in results):
        print("no setting converged" + " on one of the models" * bool(swept), file=sys.stderr)
        return 1
    if "file_winner" in outputs.paths:
        _write_winner(outputs.paths["file_winner"], races[""], *results[0])
    return 0


def _model_function_in(pairs: Pairs, session: Session) -> ModelFunction | None:
    """Its parameters say whether a comma parts the values of a sweep, or those of one list."""
    name = Arguments(next(_expand(pairs, _NOT_VARIED))).take("model")
    return model_function(name, session.known_options) if name else None


def _expand(pairs: Pairs, unsplit: set[str]) -> Iterator[Pairs]:
    """Every combination of the values that are joined by commas."""
    axes = (
        [(name, item) for item in ([value] if name.removeprefix(FOR_THE_SOLVER) in unsplit else value.split(","))]
        for name, value in pairs
    )
    return map(list, itertools.product(*axes))


def _enter(race: _Race, label: str, own: Arguments, question: dict[str, Any], is_grid: bool) -> None:
    own.left = _applicable({name: value for name, value in own.left.items() if name not in _NOT_VARIED}, is_grid)
    name = f"{label} {_as_words(own.left) or '-method auto'}".lstrip()
    race.options[name] = dict(own.left)
    race.keywords[name] = take_method(own) | {"petsc_options": own.left} | question
    checked = Settings.of(race.keywords[name], {})  # a mistyped value is no result
    refuse_unknown_types(checked.ksp_type, checked.pc_type)


def _run(race: _Race, limits: dict[str, Any], quiet: bool, may_fail: bool) -> Result:
    """In a sweep, one model that cannot be built must not cost the others' results."""
    try:
        mdp = race.choice.build(progress=not quiet)
    except InputError as error:
        if not may_fail:
            raise
        say(f"error: {error}", sys.stderr)
        return race.choice.title, Comparison(Trial(name, "error", str(error)) for name in race.keywords)
    settings = {name: with_files_read(keywords, mdp) for name, keywords in race.keywords.items()}
    return describe(race.choice.title, mdp), compare(mdp, settings, **limits, on_trial=None if quiet else _announce)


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


def _write_results(path: str, results: list[Result], context: dict[str, Any]) -> None:
    trials = [(model, trial) for model, trials in results for trial in trials]
    if not delimiter_of(path):
        listed = [dataclasses.asdict(trial) | {"model": model} for model, trial in trials]
        write_json(path, {"model": results[0][0]} | context | {"trials": listed})
        return
    rows = (
        [as_cell(trial.name), *(getattr(trial, name) for name in _COLUMNS), model, *context.values()]
        for model, trial in trials
    )
    write_table(path, ("setting", *_COLUMNS, "model", *context), rows)


def _write_winner(path: str, race: _Race, model: str, trials: Comparison) -> None:
    with atomic_write(path, text=True) as stream:
        print(f"# The fastest of {len(trials)} settings, at {trials[0].seconds:.3g} s, on {model}", file=stream)
        for option in (race.options[trials[0].name] or {"method": "auto"}).items():
            print(_as_words(dict([option])), file=stream)
