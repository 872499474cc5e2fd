"""The shocks' probabilities on an open mesh."""

from collections.abc import Callable

import numpy as np

from ipi_petsc.kernels.meshes import weighted_sums
from ipi_petsc.model.arguments.labelled_probabilities import in_order_of_values
from ipi_petsc.model.arguments.matrices import as_numbers
from ipi_petsc.model.callbacks.mesh import Box, Mesh, NotOnMesh, shape_of
from ipi_petsc.model.equations.shocks import Shocks
from ipi_petsc.model.linalg.dense import as_stored
from ipi_petsc.model.spaces.grid import broadcastable
from ipi_petsc.model.spec import Spec


def mesh_of(spec: Spec, shocks: Shocks | None) -> Mesh:
    if shocks is None:
        return Mesh(spec, [], None)
    return Mesh(spec, [shock.values for shock in shocks.each], shocks.point_maker)


def probabilities_on(mesh: Mesh, box: Box, shocks: Shocks | None, number: int) -> np.ndarray:
    """Of one shock, unchecked. They have a dimension for each axis of the pairs, and a last one for its values."""
    assert shocks is not None
    shock = shocks.each[number]
    count = len(shock.values)
    if not callable(shock.chances):
        return shock.chances.reshape((1,) * mesh.n_pair_axes + (count,))
    shape = (*shape_of(box[: mesh.n_pair_axes]), 1)
    returned = in_order_of_values(shock.chances(*mesh.pair_points(box)), shock.labels or shock.values, "they")
    if isinstance(returned, list | tuple) and len(returned) == count:
        columns = [broadcastable(as_numbers(item, "it"), shape, "it") for item in returned]
        return np.concatenate(np.broadcast_arrays(*columns), axis=-1).astype(np.float64, copy=False)
    table = as_numbers(returned, "it").astype(np.float64, copy=False)
    if table.shape in ((count,), (1, count)):
        return table.reshape((1,) * mesh.n_pair_axes + (count,))
    if table.ndim == len(shape) + 1 and table.shape[-2:] == (1, count):  # as from a table of rows, looked up
        table = table[..., 0, :]
    elif table.ndim == len(shape) + 1 and (table.shape[0], table.shape[-1]) == (count, 1):  # a list, made an array
        table = np.moveaxis(table[..., 0], 0, -1)
    if table.shape[-1:] != (count,):
        raise NotOnMesh
    return broadcastable(table, (*shape[:-1], count), "it")


def along_its_dimension(probabilities: np.ndarray, number: int, n_shocks: int) -> np.ndarray:
    """With a dimension for each shock in place of the last."""
    values = [probabilities.shape[-1] if other == number else 1 for other in range(n_shocks)]
    return probabilities.reshape(*probabilities.shape[:-1], *values)


def mean_over_shocks(amounts: np.ndarray, n_pair_axes: int, probabilities: Callable[[int], np.ndarray]) -> np.ndarray:
    """A shock at a time, from the last. What has probability 0 counts for nothing, even if it is infinite."""
    for number in reversed(range(amounts.ndim - n_pair_axes)):
        if amounts.shape[-1] == 1:
            amounts = amounts[..., 0]
            continue
        weights = along_its_dimension(probabilities(number), number, number + 1)
        amounts = _means_along_last_axis(as_stored(amounts, np.float64), as_stored(weights, np.float64))
    return amounts


def _means_along_last_axis(amounts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The other axes broadcast."""
    amount_rows, weight_rows = (np.arange(table[..., 0].size).reshape(table.shape[:-1]) for table in (amounts, weights))
    amount_rows, weight_rows = amount_rows + 0 * weight_rows, weight_rows + 0 * amount_rows
    count = weights.shape[-1]
    sums = np.empty(amount_rows.size)
    weighted_sums(
        amounts.reshape(-1, count), weights.reshape(-1, count), amount_rows.ravel(), weight_rows.ravel(), sums
    )
    return sums.reshape(amount_rows.shape) / weights.sum(axis=-1)
