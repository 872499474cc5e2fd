"""The errors and warnings of the package."""

import inspect
import re
import warnings

_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class InputError(ValueError):
    """Something that the user gave cannot be used. The message names the cause and the place."""

    def __str__(self) -> str:
        return printable(super().__str__())


class OutOfMemory(InputError, MemoryError):
    """An allocation failed."""


class ModelError(InputError):
    """The arrays, functions or numbers do not describe an MDP, or the criterion has no answer for it."""


class RowError(ModelError):
    """One state-action pair is at fault. A file reader uses ``pair`` to add the line."""

    pair: tuple[int, int]


class FormatError(InputError):
    """A file cannot be read as what it should be."""


class OptionError(InputError):
    """An option has a bad value, contradicts another, or is refused by PETSc."""


class OutputError(InputError):
    """A file cannot be written. What was at its path before is intact."""


class SetupError(RuntimeError):
    """PETSc is missing or does not fit the way in which the program was started."""


class ConvergenceWarning(UserWarning):
    """A solve ended before it met its tolerance."""


class InputWarning(UserWarning):
    """An option or a file was accepted but may not do what was meant."""


def printable(text: str) -> str:
    """A label from a file may hold an escape sequence, which a terminal would obey."""
    return _CONTROLS.sub(lambda control: control[0].encode("unicode_escape").decode(), text)


def warn_of_input(message: str) -> None:
    _warn_caller(message, InputWarning)


def warn_of_convergence(message: str) -> None:
    _warn_caller(message, ConvergenceWarning)


def _warn_caller(message: str, category: type[Warning]) -> None:
    """At the user's own line, however deep in the package the cause was found."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("ipi_petsc.", "contextlib")):
        level, frame = level + 1, frame.f_back
    warnings.warn(printable(message), category, stacklevel=level)
