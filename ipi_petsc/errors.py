"""The errors and warnings of the package."""

import inspect
import warnings


class InputError(ValueError):
    """Something that the user gave cannot be used. The message names the cause and the place."""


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


def warn_of_input(message: str) -> None:
    """Issue an ``InputWarning`` at the user's own line, however deep in the package its cause was found."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("ipi_petsc."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, InputWarning, stacklevel=level)
