"""The entry point: choose the command, and turn errors and warnings into single lines."""

import io
import os
import signal
import sys
import traceback
import warnings
from typing import Any, NoReturn

from ipi_petsc.analysis.machine import versions
from ipi_petsc.cli import compare_command, long_run, model_commands, solve_command
from ipi_petsc.cli.arguments import ALIASES, Arguments
from ipi_petsc.cli.help import help_text
from ipi_petsc.cli.model_options import MODEL_OPTIONS
from ipi_petsc.cli.outputs import OUTPUT_OPTIONS
from ipi_petsc.cli.session import Session
from ipi_petsc.cli.solver_options import METHOD_OPTIONS
from ipi_petsc.errors import InputError, OptionError, SetupError
from ipi_petsc.runtime.clock import compile_quietly
from ipi_petsc.runtime.launcher import launched, prefer_lone_start
from ipi_petsc.runtime.memory import limit_text
from ipi_petsc.runtime.option_sources import split_options
from ipi_petsc.runtime.options import nearest_name
from ipi_petsc.runtime.terminal import say
from ipi_petsc.runtime.threads import ONE_THREAD
from ipi_petsc.runtime.user_faults import users_fault
from ipi_petsc.runtime.values import is_switched_on

_COMMANDS = ("compare", "analyze", "convert")
_OPTIONS = {
    *MODEL_OPTIONS, *METHOD_OPTIONS, *OUTPUT_OPTIONS, *solve_command.OPTIONS, *compare_command.OPTIONS,
    *model_commands.OPTIONS, *long_run.OPTIONS, "options_file", "preset", "help", "version",
}  # fmt: skip
_BAD_INPUT = 2
_INTERNAL_ERROR = 3
_INTERRUPTED = 130


def run() -> NoReturn:
    """As a program. It sets what a library must leave alone: signals, the environment, and how warnings look."""
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # a closed pipe ends us silently, like any other command
    prefer_lone_start()
    for name, value in ONE_THREAD.items():
        os.environ.setdefault(name, value)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # By lines, to stay in order with what PETSc prints.
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    warnings.showwarning = _show_warning
    sys.exit(main(sys.argv[1:]))


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    say(f"warning: {message}", sys.stderr)


def main(words: list[str]) -> int:
    session = Session(_OPTIONS)
    try:
        return _dispatch(words, session)
    except (InputError, SetupError) as error:
        return session.end_with(f"error: {error}", _BAD_INPUT)
    except MemoryError as error:
        return session.end_with(f"error: out of memory ({error}); {limit_text()}", _BAD_INPUT)
    except OSError as error:
        return session.end_with(f"error: {error}", _BAD_INPUT)
    except KeyboardInterrupt:
        return session.end_with("interrupted", _INTERRUPTED)
    except Exception as error:
        if fault := users_fault(error):
            return session.end_with(f"error: {fault}", _BAD_INPUT)
        return session.end_with(traceback.format_exc().rstrip(), _INTERNAL_ERROR)


def _dispatch(words: list[str], session: Session) -> int:
    command = words.pop(0) if words and not words[0].startswith("-") else None
    command = None if command == "solve" else command
    if command not in (None, *_COMMANDS):
        hint = (
            "a file goes after -transitions"
            if "." in str(command)
            else f"the nearest is {nearest_name(str(command), ('solve', *_COMMANDS))}"
        )
        raise OptionError(f"unknown command {command!r}: there are solve, {', '.join(_COMMANDS)}; {hint}")
    pairs = [(ALIASES.get(name, name), value) for name, value in split_options(words, "the command line")]
    given = dict(pairs)
    if "help" in given or "version" in given or not pairs:
        model = given.get("model") or given.get("help")
        text = _version_text() if "version" in given else help_text(command, model, _OPTIONS)
        if launched()[1] == 0:
            print(text, file=sys.stdout if pairs else sys.stderr)
        return 0 if pairs else _BAD_INPUT
    if is_switched_on(given.get("quiet")):
        compile_quietly()
    if command == "compare":
        return compare_command.compare_command(pairs, session)
    commands = {"analyze": model_commands.analyze_command, "convert": model_commands.convert_command}
    return commands.get(str(command), solve_command.solve_command)(Arguments(pairs), session)


def _version_text() -> str:
    return (
        "ipi_petsc {ipi_petsc}\nPETSc {petsc} with {index_bits}-bit indices\nMPI: {mpi}\n"
        "Python {python}, NumPy {numpy}, SciPy {scipy}, Numba {numba}"
    ).format(**versions())
