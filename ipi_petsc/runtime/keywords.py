"""Public functions keep a full signature, and still answer a misspelt keyword with the nearest right one."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from ipi_petsc.errors import OptionError
from ipi_petsc.runtime.options import nearest_name

P = ParamSpec("P")
T = TypeVar("T")


def refusing_unknown_keywords(function: Callable[P, T]) -> Callable[P, T]:
    known = frozenset(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        for name in keywords.keys() - known:
            raise OptionError(
                f"{function.__name__} has no keyword {name!r}: the nearest is {nearest_name(name, known)!r}, "
                "and PETSc's own options go in petsc_options"
            )
        return function(*arguments, **keywords)

    return checked
