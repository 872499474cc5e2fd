"""Checks of the gallery's parameters, and its axes."""

import math
import numbers
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.mdp import MDP, mdp_of, model_of
from ipi_petsc.model.arguments.matrices import as_numbers
from ipi_petsc.model.spaces.space import StateSpace
from ipi_petsc.model.spec import CallbackForm


def check_whole(least: int, **parameters: Any) -> None:
    for name, given in parameters.items():
        if isinstance(given, bool) or not isinstance(given, numbers.Integral) or int(given) < least:
            raise ModelError(f"{name} must be a whole number of at least {least}, not {given!r}")


def check_real(least: float = -math.inf, most: float = math.inf, **parameters: Any) -> None:
    for name, given in parameters.items():
        if not isinstance(given, numbers.Real) or not math.isfinite(given) or not least <= float(given) <= most:
            raise ModelError(f"{name} must be a finite number from {least:g} to {most:g}, not {given!r}")


def level_tables(**tables: Any) -> list[np.ndarray]:
    """Tables with one finite number for each level of one measure."""
    arrays = {name: np.atleast_1d(as_numbers(table, name)).astype(np.float64) for name, table in tables.items()}
    for name, array in arrays.items():
        if array.ndim != 1 or not len(array) or not np.isfinite(array).all():
            raise ModelError(f"{name} must be a list of finite numbers, one for each level")
    if len({len(array) for array in arrays.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(array)}" for name, array in arrays.items())
        raise ModelError(f"these tables need one entry for each level, but {lengths}")
    return list(arrays.values())


def plain_space(axes: dict[str, Any], **look: Any) -> StateSpace:
    """Axes that stay out of result files, whose columns users' scripts rely on."""
    return StateSpace(axes, look=look | {"plain_files": True})


def with_numbered_actions(mdp: MDP) -> MDP:
    """Users' scripts rely on the columns of these models' tables, and on numbers in ``with_costs``."""
    model = model_of(mdp)
    spec = model.spec.changed(action_space=None, callback_form=CallbackForm())
    return mdp_of(model.with_spec(spec))
