"""``monotone``: the user's promise that the best action's number never falls as an axis rises."""

from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.model.model import Model
from ipi_petsc.model.search.bisection import Bisection
from ipi_petsc.model.spaces.space import StateSpace
from ipi_petsc.model.transitions.monotone import Monotone

_NUMBER = "state"  # the axis of a model that has none


def promised_axis(monotone: Any, space: StateSpace | None) -> str | None:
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


def with_promise(model: Model, monotone: Any) -> Model:
    if (axis := promised_axis(monotone, model.spec.state_space)) is None:
        return model
    return model.with_transitions(Monotone(model.transitions, Bisection(model.spec, model.owned, axis), model.comm))
