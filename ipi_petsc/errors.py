"""The errors and warnings of the package."""

import inspect
import re
import warnings

_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class InputError(ValueError):
    """Something that the user gave cannot be used. The message names the cause and the place.

    Examples
    --------
    >>> issubclass(ipi.ModelError, ipi.InputError) and issubclass(ipi.InputError, ValueError)
    True
    """

    def __str__(self) -> str:
        return printable(super().__str__())


class OutOfMemory(InputError, MemoryError):
    """An allocation failed."""


class ModelError(InputError):
    """The arrays, functions or numbers do not describe an MDP, or the criterion has no answer for it.

    Examples
    --------
    >>> try:
    ...     ipi.MDP([[0.5, 0.4], [0, 1]], costs=[1, 2], discount=0.9)
    ... except ipi.ModelError as error:
    ...     print(error)
    state 0, action 0: the probabilities sum to 0.9, not 1 ...
    """


class TooLargeToExpand(ModelError):
    """A model that is not written out would have to be, and does not fit."""


class BrokenPromise(ModelError):
    """An action is better than any that a monotone search would try."""


class DeadEnd(ModelError):
    """A state of a model that is not stored has turned out to have no available action. A solve goes on with that."""


class RowError(ModelError):
    """One state-action pair is at fault. A file reader uses ``pair`` to add the line."""

    pair: tuple[int, int]


class FormatError(InputError):
    """A file cannot be read as what it should be.

    Examples
    --------
    >>> try:
    ...     ipi.load("missing.csv")
    ... except ipi.FormatError as error:
    ...     print(error)
    cannot read missing.csv: ...
    """


class OptionError(InputError):
    """An option has a bad value, contradicts another, or is refused by PETSc.

    Examples
    --------
    >>> try:
    ...     ipi.solve(ipi.gallery.forest(), rtol=2)
    ... except ipi.OptionError as error:
    ...     print(error)
    rtol must be a number in [0, 1), not 2
    """


class OutputError(InputError):
    """A file cannot be written. What was at its path before is intact.

    Examples
    --------
    >>> try:
    ...     ipi.gallery.forest().save("nowhere/forest.npz")
    ... except ipi.OutputError as error:
    ...     print(error)
    cannot write nowhere/forest.npz: the folder ... does not exist
    """


class SetupError(RuntimeError):
    """PETSc is missing or does not fit the way in which the program was started.

    Examples
    --------
    PETSc starts with the first model, so that is where to catch it:

    >>> try:
    ...     mdp = ipi.gallery.forest()
    ... except ipi.SetupError as error:
    ...     print(error)
    """


class ConvergenceWarning(UserWarning):
    """A solve ended before it met its tolerance.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     _ = ipi.solve(ipi.gallery.forest(), "vi", max_iter=2)
    >>> print(caught[0].message)
    not converged: the limit of 2 outer steps was reached; raise max_iter (-max_iter_pi)
    """


class InputWarning(UserWarning):
    """An option or a file was accepted but may not do what was meant.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     _ = ipi.solve(ipi.gallery.forest(), petsc_options={"ksp_rtol": 0.1})
    >>> print(caught[0].message)
    -ksp_rtol has no effect: ...
    """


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
