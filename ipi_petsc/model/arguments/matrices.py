"""Users' arrays, in any type and arrangement, as numbers with one row for each state-action pair."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ipi_petsc.errors import ModelError
from ipi_petsc.kernels.rows import compress_rows
from ipi_petsc.model.linalg.sparse import csr_array
from ipi_petsc.model.pairs import join_arrays
from ipi_petsc.runtime.memory import range_as_array, require_memory

_ARRANGEMENTS = {0: "(A, S, S)", 1: "(S, A, S)", 2: "(S, S, A)"}
_DENSE_CHUNK = 1 << 21


def as_numbers(given: Any, name: str) -> np.ndarray:
    """A dense array of real numbers, in its own dtype and without a copy where that is possible."""
    if np.ma.is_masked(given):
        raise ModelError(f"{name} has masked entries: fill them in first")
    if isinstance(given, range):
        return range_as_array(given, name)
    try:
        array = np.asarray(given)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (ValueError, TypeError) as error:
        raise ModelError(f"{name} is not a rectangular array of numbers ({error})") from error
    _check_real(array, name)
    return array.real


def as_indices(given: Any, name: str) -> np.ndarray:
    array = as_numbers(given, name)
    if array.dtype.kind not in "iu":
        doubles = array.astype(np.float64, copy=False)
        fractions = array[~(np.abs(doubles) < 2.0**62) | (doubles != np.floor(doubles))]
        if len(fractions):
            number = fractions[0]
            raise ModelError(f"{name} must be whole numbers, and {number} is not")
    return array if array.dtype == np.int32 else array.astype(np.int64, copy=False)


def _check_real(array: np.ndarray, name: str) -> None:
    if array.dtype.kind not in "biufc":
        raise ModelError(f"{name} must hold numbers, not {array.dtype}")
    if array.dtype.kind == "c" and array.imag.any():
        raise ModelError(f"{name} has complex entries")


class LentMatrix(NamedTuple):
    """The part of a SciPy matrix that the constructors use, without its costly checks."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    shape: tuple[int, int]


def lent_csr(matrix: Any, name: str) -> LentMatrix | None:
    """The user's own arrays, if they are CSR. ``with_checked_rows`` checks the indices."""
    if not sp.issparse(matrix) or matrix.format != "csr" or len(matrix.shape) != 2 or matrix.data.dtype.kind != "f":
        return None
    _check_pointers(matrix.indptr, matrix.indices, matrix.data, matrix.shape[0], "csr", name)
    return LentMatrix(
        matrix.indptr, matrix.indices[: matrix.indptr[-1]], matrix.data[: matrix.indptr[-1]], matrix.shape
    )


def as_csr(matrix: Any, name: str) -> Any:
    """A new float64 CSR matrix. Repeated entries stay apart, so that a negative one cannot hide in a sum."""
    if not sp.issparse(matrix):
        dense = as_numbers(matrix, name)
        if dense.ndim != 2:
            raise ModelError(f"{name} must be a matrix, not of shape {dense.shape}")
        return _dense_to_csr(dense)
    if len(matrix.shape) != 2:
        raise ModelError(f"{name} must be a matrix, not of shape {matrix.shape}")
    require_memory(32 * matrix.shape[0], f"{name}, of shape {matrix.shape},")
    if matrix.format in ("csr", "csc"):
        check_compressed(matrix.indptr, matrix.indices, matrix.data, matrix.shape, matrix.format, name)
    if matrix.format != "csr":
        entries = matrix.tocoo()
        return _coo_to_csr(entries.row, entries.col, entries.data, matrix.shape, name)
    _check_real(matrix.data, name)
    arrays = matrix.data.real.astype(np.float64), matrix.indices.copy(), matrix.indptr.copy()
    return csr_array(arrays, shape=matrix.shape)


def check_compressed(starts: Any, indices: Any, entries: Any, shape: Any, form: str, name: str) -> None:
    """SciPy's routines trust these arrays, and read out of bounds if they lie."""
    (major, minor), line = (shape, "row") if form == "csr" else (shape[::-1], "column")
    _check_pointers(starts, indices, entries, major, form, name)
    if stray := first_out_of_range(starts, indices[: starts[-1]], minor):
        raise ModelError(f"{name}, {line} {stray[0]}: the index {stray[1]} is out of range (0 to {minor - 1})")


def first_out_of_range(starts: np.ndarray, indices: np.ndarray, count: int) -> tuple[int, int] | None:
    """Its row, and the index."""
    if not len(indices) or 0 <= indices.min() <= indices.max() < count:
        return None
    entry = np.flatnonzero((indices < 0) | (indices >= count))[0]
    return int(np.searchsorted(starts, entry, side="right")) - 1, int(indices[entry])


def _check_pointers(starts: Any, indices: Any, entries: Any, major: int, form: str, name: str) -> None:
    if (
        starts.shape != (major + 1,)
        or not (starts.dtype.kind in "iu" and indices.dtype.kind in "iu" and indices.ndim == 1)
        or indices.shape != entries.shape
        or starts[0] != 0
        or starts[-1] > len(indices)
        or (starts[1:] < starts[:-1]).any()
    ):
        raise ModelError(f"{name} is not a valid {form.upper()} matrix: its index pointers do not fit its entries")


def _coo_to_csr(rows: np.ndarray, columns: np.ndarray, entries: np.ndarray, shape: Any, name: str) -> Any:
    _check_real(entries, name)
    order = np.argsort(rows, kind="stable")
    starts = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=shape[0]))])
    return csr_array((entries.real[order].astype(np.float64), columns[order], starts), shape=shape)


def _dense_to_csr(dense: np.ndarray) -> Any:
    """From (rows, S) or (S, A, S), a chunk at a time, so that no second dense array is made."""
    n_rows = math.prod(dense.shape[:-1])
    width = dense.shape[-1]
    step = max(1, _DENSE_CHUNK * len(dense) // max(dense.size, 1))
    starts = np.zeros(n_rows + 1, np.int64)
    parts = []
    done = 0
    for first in range(0, len(dense) if dense.size else 0, step):
        chunk = np.require(dense[first : first + step], np.float64, ["C", "A", "W"]).reshape(-1, width)
        parts.append(compress_rows(chunk, starts[done : done + len(chunk) + 1]))
        done += len(chunk)
    columns, entries = map(list, zip(*parts, strict=True)) if parts else ([np.zeros(0, np.int32)], [np.zeros(0)])
    parts.clear()
    return csr_array((join_arrays(entries), join_arrays(columns), starts), shape=(n_rows, width))


def _is_matrix(item: Any) -> bool:
    return sp.issparse(item) or (isinstance(item, np.ndarray) and item.ndim == 2)


@dataclass(frozen=True)
class Stack:
    """Anything with three axes: a dense or sparse 3-D array, or a list of matrices along the first."""

    source: Any
    shape: tuple[int, ...]
    name: str

    @classmethod
    def of(cls, given: Any, name: str) -> "Stack | None":
        if sp.issparse(given):
            return cls(given, given.shape, name) if len(given.shape) == 3 else None
        if isinstance(given, np.ndarray) and given.dtype.kind == "O" and given.size and _is_matrix(given.flat[0]):
            given = list(given.flat)
        if isinstance(given, list | tuple) and any(map(_is_matrix, given)):
            matrices = [item if sp.issparse(item) else as_numbers(item, name) for item in given]
            for index, matrix in enumerate(matrices):
                if matrix.shape != matrices[0].shape or len(matrix.shape) != 2:
                    raise ModelError(f"{name}[{index}] has shape {matrix.shape}, but {name}[0] has {matrices[0].shape}")
            return cls(matrices, (len(matrices), *matrices[0].shape), name)
        dense = as_numbers(given, name)
        return cls(dense, dense.shape, name) if dense.ndim == 3 else None

    def action_axis(self, named: int | None, local: bool) -> int:
        """The axis of the actions. A rank's own rows need not be as many as the columns."""
        if named is not None and named not in _ARRANGEMENTS:
            raise ModelError(f"action_axis must be 0, 1 or 2, not {named!r}")
        fitting = [axis for axis in _ARRANGEMENTS if local or len(set(np.delete(self.shape, axis))) == 1]
        if named is not None:
            fitting = [axis for axis in fitting if axis == named]
        elif isinstance(self.source, list) and 0 in fitting:
            return 0
        if not fitting:
            wanted = " or ".join(form for axis, form in _ARRANGEMENTS.items() if named in (None, axis))
            raise ModelError(f"{self.name} has shape {self.shape}, which is not of the form {wanted}")
        if len(fitting) > 1 and self.shape != (1, 1, 1):
            choices = ", ".join(f"{axis} for {_ARRANGEMENTS[axis]}" for axis in fitting)
            raise ModelError(
                f"{self.name} has shape {self.shape}, which has several readings: give action_axis, {choices}"
            )
        return fitting[0]

    def by_pair(self, axis: int) -> Any:
        """A dense (S, A, S) view, or a CSR matrix with row s * A + a."""
        if isinstance(self.source, np.ndarray):
            return np.moveaxis(self.source, axis, 1)
        m = self.shape[axis]
        n_rows, n = map(int, np.delete(self.shape, axis))
        if isinstance(self.source, list):
            layers = [as_csr(matrix, f"{self.name}[{index}]").tocoo() for index, matrix in enumerate(self.source)]
            layer = np.repeat(np.arange(len(layers), dtype=np.int32), [part.nnz for part in layers])
            places = [layer, *(np.concatenate([getattr(part, side) for part in layers]) for side in ("row", "col"))]
            entries = np.concatenate([part.data for part in layers])
        else:
            sparse = self.source.tocoo()
            places = list(sparse.coords)
            entries = sparse.data
        actions = places.pop(axis)
        return _coo_to_csr(places[0].astype(np.int64) * m + actions, places[1], entries, (n_rows * m, n), self.name)

    def csr(self, axis: int) -> Any:
        arranged = self.by_pair(axis)
        return arranged if sp.issparse(arranged) else _dense_to_csr(arranged)
