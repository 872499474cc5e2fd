"""Post-decision models in which some axes each move by a chain of their own, and the others stay."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from ipi_petsc.errors import ModelError
from ipi_petsc.model.arguments.frames import is_frame
from ipi_petsc.model.arguments.matrices import as_csr
from ipi_petsc.model.assembly.rates import without_generators_diagonal
from ipi_petsc.model.callbacks.coordinates import taking_coordinates
from ipi_petsc.model.constructors.factors import KroneckerProduct, copied_factor
from ipi_petsc.model.linalg.sparse import csr_array, without_diagonal
from ipi_petsc.model.spaces.grid import Grid
from ipi_petsc.model.spaces.space import StateSpace
from ipi_petsc.model.spec import Spec


def is_by_axis(given: Any) -> bool:
    return isinstance(given, Mapping) and not sp.issparse(given)  # a dok matrix is a dict too


def product_of_chains(chains: Mapping[str, Any], space: StateSpace | None) -> KroneckerProduct:
    """Its rows are numbered as the states are."""
    factors = _factors(chains, space, copied_factor)
    return KroneckerProduct(list(factors.values()), list(factors))


def sum_of_chains(chains: Mapping[str, Any], space: StateSpace | None) -> Any:
    """In continuous time only one axis jumps at a time, so their rates add up."""

    def rates(given: Any, name: str) -> Any:
        matrix = without_generators_diagonal(as_csr(given, name), name)
        return without_diagonal(matrix) if matrix.shape[0] == matrix.shape[1] else matrix

    total = csr_array((1, 1))
    for factor in _factors(chains, space, rates).values():
        total = sp.kronsum(csr_array((factor, factor)) if isinstance(factor, int) else factor, total, "csr")
    return csr_array(total)


def _factors(chains: Mapping[str, Any], space: StateSpace | None, read: Callable[[Any, str], Any]) -> dict[str, Any]:
    """For each axis, under the name that messages call it: its matrix, or else its length."""
    if space is None:
        raise ModelError("a chain for each axis needs a state_space")
    for axis in chains:
        if axis not in space:
            raise ModelError(f"P has a chain for {axis!r}, but the axes of state_space are {', '.join(space)}")
    factors = {}
    for axis, points in space.items():
        name = f"the chain of {axis}"
        if is_frame(chains.get(axis)):
            raise ModelError(f"{name} goes by position, not by label: pass .to_numpy()")
        factors[name] = read(chains[axis], name) if axis in chains else len(points)
        if axis in chains and (shape := getattr(factors[name], "shape", ())) != (len(points), len(points)):
            raise ModelError(f"{name} has shape {shape}, but that axis has {len(points):,} points")
    return factors


def state_after(spec: Spec, after: Callable[..., Any]) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """From a function that gets points and returns one, to one that gets numbers and returns that of a state."""
    space = spec.of_one_stage.state_space
    assert space is not None
    grid = Grid(space)
    called = taking_coordinates(spec, after)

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
