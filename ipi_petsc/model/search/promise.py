"""Reading the keyword ``monotone``."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.model.spaces.space import StateSpace

_NUMBER = "state"  # the axis of a model that has none


class Promise(NamedTuple):
    """The best action never falls as ``axis`` rises; or its ``action_axis`` never does, while the others are fixed."""

    axis: str
    action_axis: str | None = None


def promise_of(monotone: Any, states: StateSpace | None, actions: StateSpace | None) -> Promise | None:
    if not isinstance(monotone, Mapping):
        axis = _state_axis(monotone, states)
        return None if axis is None else Promise(axis)
    if len(monotone) != 1 or not isinstance(next(iter(monotone)), str):
        raise ModelError(f"monotone must map one axis of the states to one of the actions, not {monotone!r:.60}")
    ((axis, action_axis),) = monotone.items()
    _state_axis(axis, states)
    if not isinstance(action_axis, str) or action_axis not in (actions or ()):
        known = f"they are {', '.join(actions)}" if actions else "there is no action_space"
        raise ModelError(f"monotone must map {axis} to an axis of the actions, not {action_axis!r:.60}: {known}")
    return Promise(axis, action_axis)


def _state_axis(monotone: Any, space: StateSpace | None) -> str | None:
    """True stands for the only axis that there is."""
    axes = list(space or [_NUMBER])
    if isinstance(monotone, bool | np.bool_ | None):
        if monotone and len(axes) > 1:
            raise ModelError(f"monotone must name one of the axes, which are {', '.join(axes)}")
        return axes[0] if monotone else None
    if not isinstance(monotone, str) or monotone not in axes:
        known = f"they are {', '.join(axes)}" if space else "there is no state_space; for the state's number, give True"
        raise ModelError(f"monotone must be the name of an axis, not {monotone!r:.60}: {known}")
    return monotone
