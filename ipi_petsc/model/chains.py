"""Post-decision models in which some axes each move by a chain of their own, and the others stay."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from ipi_petsc.errors import ModelError
from ipi_petsc.model.coordinates import taking_coordinates
from ipi_petsc.model.factors import KroneckerProduct, copied_factor
from ipi_petsc.model.grid import Grid
from ipi_petsc.model.space import StateSpace
from ipi_petsc.model.spec import Spec


def is_by_axis(given: Any) -> bool:
    return isinstance(given, Mapping) and not sp.issparse(given)  # a dok matrix is a dict too


def product_of_chains(chains: Mapping[str, Any], space: StateSpace | None) -> KroneckerProduct:
    """Its rows are numbered as the states are."""
    if space is None:
        raise ModelError("a chain for each axis needs a state_space")
    for name in (name for name in chains if name not in space):
        raise ModelError(f"P has a chain for {name!r}, but the axes of state_space are {', '.join(space)}")
    factors, names = [], [f"the chain of {axis}" for axis in space]
    for (axis, points), name in zip(space.items(), names, strict=True):
        factors.append(copied_factor(chains[axis], name) if axis in chains else len(points))
        if axis in chains and (shape := getattr(factors[-1], "shape", ())) != (len(points), len(points)):
            raise ModelError(f"{name} has shape {shape}, but that axis has {len(points):,} points")
    return KroneckerProduct(factors, names)


def state_after(spec: Spec, after: Callable[..., Any]) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """From a function that gets points and returns one, to one that gets numbers and returns that of a state."""
    assert spec.state_space is not None
    grid, called = Grid(spec.state_space), taking_coordinates(spec, after)

    def of_numbers(states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        returned = called(states, actions)
        try:
            coordinates = grid.coordinates_in(returned, states.shape)
            cells = grid.locate(coordinates, states.shape).cells
        except ModelError as error:
            raise ModelError(f"in after, {error}") from None
        if cells.min() < 0:
            pair = int(np.argmax(cells < 0))
            complaint = grid.complaint(coordinates, states.shape, (pair,))
            raise spec.row_error(states[pair], actions[pair], f"in the point from after, {complaint}")
        return cells

    return of_numbers
