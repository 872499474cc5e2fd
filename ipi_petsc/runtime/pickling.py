"""Pickling what holds a user's functions."""

from contextvars import ContextVar
from typing import Any, TypeVar

import cloudpickle

SomeHolder = TypeVar("SomeHolder", bound="HoldsFunctions")

_is_inside = ContextVar("is_inside_cloudpickle", default=False)


class HoldsFunctions:
    """Plain pickle cannot take a lambda or a closure, which is what users write."""

    def __getstate__(self) -> bytes | dict[str, Any]:
        if _is_inside.get():  # a function may lead back to its model, and only one pickler can close that circle
            return vars(self)
        token = _is_inside.set(True)
        try:
            return cloudpickle.dumps(vars(self))
        finally:
            _is_inside.reset(token)

    def __setstate__(self, state: bytes | dict[str, Any]) -> None:
        vars(self).update(cloudpickle.loads(state) if isinstance(state, bytes) else state)

    def _twin(self: SomeHolder) -> SomeHolder:
        """A shallow copy. ``copy.copy`` would pickle the user's functions."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin
