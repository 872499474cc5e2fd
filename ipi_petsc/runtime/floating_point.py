"""Our arithmetic underflows by design, which must not raise in a program that has called ``numpy.seterr``."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

_users_setting: ContextVar[Any] = ContextVar("underflow", default=None)


def allowing_underflow(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def allowed(*arguments: P.args, **keywords: P.kwargs) -> T:
        token = _users_setting.set(_users_setting.get() or np.geterr()["under"])
        try:
            with np.errstate(under="ignore"):
                return function(*arguments, **keywords)
        finally:
            _users_setting.reset(token)

    return allowed


def as_the_user_set_it() -> AbstractContextManager[object]:
    """For the user's callbacks."""
    return np.errstate(under=_users_setting.get() or np.geterr()["under"])
