"""One matrix, applied along the middle axis of an array."""

from collections.abc import Callable

import numpy as np

from ipi_petsc.kernels import kronecker as kernels
from ipi_petsc.model.linalg.csr import Csr

_BLAS_SPEEDUP = 8  # of a dense product over our sparse one, for each entry
_LEAST_BLAS_WORK = 4096  # of one matrix in a batch, below which the call costs more than it saves


class Contraction:
    """One factor, applied at its turn to an array (outer, columns, inner)."""

    def __init__(self, csr: Csr, n_columns: int, outer: int, inner: int) -> None:
        self._csr = csr
        self._outer = outer
        self._inner = inner
        self.arguments = *csr, n_columns, inner  # the leading ones of the kernels
        self.size = outer * csr.n_rows * inner  # of the result
        dense_entries = csr.n_rows * n_columns
        is_dense = _BLAS_SPEEDUP * csr.n_entries >= dense_entries
        is_large = dense_entries * (outer if inner == 1 else inner) >= _LEAST_BLAS_WORK
        self.dense = csr.matrix(n_columns).toarray() if is_dense and is_large else None
        self.work = outer * inner * (csr.n_entries if self.dense is None else dense_entries / _BLAS_SPEEDUP)

    @property
    def mean_row(self) -> float:
        return self._csr.n_entries / self._csr.n_rows

    def apply(self, source: np.ndarray, is_finite: bool) -> np.ndarray:
        """A dense product would make NaN of an infinite value that has probability 0."""
        if self.dense is None or not is_finite:
            target = np.empty(self.size)
            kernels.contract(*self.arguments, source, target)
            return target
        if self._inner == 1:
            return (source.reshape(self._outer, -1) @ self.dense.T).ravel()
        return (self.dense @ source.reshape(self._outer, -1, self._inner)).ravel()

    def apply_transposed(self, weights: np.ndarray, places: np.ndarray | None = None) -> np.ndarray:
        """To an array that has these weights at these places and else 0, or to the weights themselves."""
        if self.dense is not None and places is None:
            if self._inner == 1:
                return (weights.reshape(self._outer, -1) @ self.dense).ravel()
            return (self.dense.T @ weights.reshape(self._outer, -1, self._inner)).ravel()
        n_columns = self.arguments[-2]
        target = np.zeros(self._outer * n_columns * self._inner)
        kernels.contract_transposed(
            *self.arguments, np.arange(self.size) if places is None else places, weights, target
        )
        return target

    def at_places(self, kernel: Callable[..., None], source: np.ndarray, places: np.ndarray) -> np.ndarray:
        """What one of the kernels makes of ``source``, only at these places of the result."""
        target = np.empty((len(places), *source.shape[1:]))
        kernel(*self.arguments, source, places.astype(np.int64, copy=False), target)
        return target

    def rows_at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """These places of the result as CSR rows, whose columns are the places that they read."""
        line, within = np.divmod(places, self._inner)
        outer, rows = np.divmod(line, self._csr.n_rows)
        taken = self._csr.take(rows)
        firsts = np.repeat(outer * self.arguments[-2] * self._inner + within, taken.lengths())
        return taken.row_start, firsts + self._inner * taken.columns.astype(np.int64), taken.probabilities
