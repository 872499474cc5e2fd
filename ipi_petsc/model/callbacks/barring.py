"""Showing that a payoff marks a whole line of actions as unavailable in a whole line of states, with a single call.

That is so of work in retirement, whatever the wealth and the saving. The function gets an *unknown* for those two
coordinates and for the shocks. Arithmetic on it stays unknown, but ``False & unknown`` is False, and ``np.where``
drops the branch that is not taken. So a result that is known holds for all values of the unknowns.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ipi_petsc.model.spaces.space import StateSpace, point_maker, widened
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.pickling import HoldsFunctions

_DECIDED_BY = {np.logical_and: False, np.bitwise_and: False, np.logical_or: True, np.bitwise_or: True}


class _Undecided(BaseException):
    """No handler in a user's function is meant for it."""


class _Unknown(NDArrayOperatorsMixin):
    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method != "__call__" or ufunc.nout > 1 or any(each is not self for each in kwargs.get("out", ())):
            raise _Undecided
        for known in (np.asarray(each) for each in inputs if each is not self):
            decides = ufunc in _DECIDED_BY and known.dtype == bool and (known == _DECIDED_BY[ufunc]).all()
            if decides or (ufunc is np.add and known.dtype.kind == "f" and np.isinf(known).all()):
                return known
        return self

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if function is np.where and len(arguments) == 3:
            condition, if_true, if_false = arguments
            return self if condition is self or np.size(condition) > 1 else if_true if condition else if_false
        if function in (np.clip, np.interp) and not keywords:
            return self
        raise _Undecided

    def _is_needed(self, *arguments: Any, **keywords: Any) -> Any:
        raise _Undecided

    __bool__ = __array__ = __index__ = __float__ = __len__ = __iter__ = __getattr__ = _is_needed


_UNKNOWN = _Unknown()


class Barring(HoldsFunctions):
    """It stays true of a model with new payoffs, since those cannot make an action available."""

    def __init__(self, spec: Spec, payoff: Callable[..., Any], shock_names: list[str] | None) -> None:
        self._payoff = payoff
        self._mark = spec.unavailable
        self._shock_names = shock_names

    def __call__(self, spec: Spec, state: int, action: int, axes: tuple[str, str]) -> bool:
        """Whether the pair is known to be unavailable, and to stay so along these two axes."""
        assert spec.state_space is not None and spec.action_space is not None

        def fields(space: StateSpace, number: int) -> list[Any]:
            coordinates = space.coordinates([number]).items()
            return [_UNKNOWN if name in axes else widened(point) for name, point in coordinates]

        of_state, names = fields(spec.state_space, state), list(spec.state_space)
        if spec.stage is not None:
            of_state, names = [*of_state, spec.stage.point], [*names, spec.stage.name]
        points = [
            point_maker("State", names)(*of_state),
            spec.action_space.point_maker()(*fields(spec.action_space, action)),
        ]
        if self._shock_names is not None:
            points.append(point_maker("Shock", self._shock_names)(*[_UNKNOWN] * len(self._shock_names)))
        try:
            with np.errstate(all="ignore"):
                found = self._payoff(*points)
            return found is not _UNKNOWN and bool(np.size(found) == 1 and found == self._mark)
        except (_Undecided, Exception):
            return False
