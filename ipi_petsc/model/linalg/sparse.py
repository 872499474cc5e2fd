"""SciPy's sparse arrays, made alike in every version that we support. Its sparse matrices are on their way out."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp


def csr_array(given: Any, shape: tuple[int, int] | None = None) -> Any:
    """As SciPy's, but with 32-bit indices where they fit, as the kernels take them."""
    matrix = sp.csr_array(given, shape=shape)
    indices = matrix.indices, matrix.indptr
    if matrix.indices.dtype != np.int32 and max(matrix.shape) < 2**31 and all(map(_fits_in_32_bits, indices)):
        matrix.indices, matrix.indptr = (array.astype(np.int32) for array in indices)
    return matrix


def _fits_in_32_bits(indices: np.ndarray) -> bool:
    """An index that is out of range must stay so, to be refused later."""
    return not len(indices) or -(2**31) <= indices.min() <= indices.max() < 2**31


def diagonal_array(entries: np.ndarray) -> Any:
    n = len(entries)
    return csr_array((entries, np.arange(n), np.arange(n + 1)), (n, n))


def identity_array(n: int) -> Any:
    return diagonal_array(np.ones(n))


def without_diagonal(matrix: Any) -> Any:
    return csr_array(matrix - diagonal_array(matrix.diagonal()))


def row_lengths(matrix: Any) -> np.ndarray:
    """Of one in CSR form."""
    return np.diff(matrix.indptr)


def for_users(matrix: Any) -> Any:
    """A ``csr_matrix``, as earlier releases returned, for as long as SciPy has them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return getattr(sp, "csr_matrix", sp.csr_array)(matrix)
