"""The part of a Kronecker product that one rank needs.

A rank's states follow each other, so its pairs often name only a run of the first factor's rows, and those reach only
a run of its columns. Then neither the other rows are worked out, nor the rest of V is read.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ipi_petsc.model.linalg.kronecker import Factor, Kronecker, Lookup

_LEAST_COLUMNS = 1 << 14  # with fewer, making a band takes longer than the products that it would shorten
_WIDEST = 0.8  # a share of the first factor's rows


class Applicable(Protocol):
    """What a band has in common with the whole. Rows keep the numbers that they have there."""

    @property
    def columns_read(self) -> range: ...

    def work(self, n_wanted: int) -> float: ...

    def continuations(self, discount: float, value: np.ndarray) -> Lookup: ...

    def continuations_by_row(self, discount: float, value: np.ndarray) -> Callable[[np.ndarray], np.ndarray]: ...


def band_for(matrix: Any, rows: np.ndarray) -> Applicable:
    """For these rows. It is ``matrix`` itself, unless that is a product of which they need clearly less."""
    if not isinstance(matrix, Kronecker) or matrix.n_columns < _LEAST_COLUMNS or not len(rows):
        return matrix
    n_leading = matrix.factors[0].n_rows
    stride = matrix.n_rows // n_leading
    leading = range(int(rows.min()) // stride, int(rows.max()) // stride + 1)
    return Band(matrix, leading) if len(leading) <= _WIDEST * n_leading else matrix


class Band:
    def __init__(self, whole: Kronecker, leading: range) -> None:
        """``leading`` are the rows of the first factor."""
        first, *others = whole.factors
        kept, reached = _narrowed(first, leading)
        stride = math.prod(factor.n_columns for factor in others)
        self.columns_read = range(stride * reached.start, stride * reached.stop)
        states = None
        if whole.states is not None:
            states = whole.states[self.columns_read.start : self.columns_read.stop]
            self.columns_read = range(int(states.min()), int(states.max()) + 1)
            states = states - np.int32(self.columns_read.start)
        self._product = Kronecker([kept, *others], states)
        self._first_row = leading.start * (whole.n_rows // first.n_rows)

    def work(self, n_wanted: int) -> float:
        return self._product.work(n_wanted)

    def continuations(self, discount: float, value: np.ndarray) -> Lookup:
        return functools.partial(self._shifted, self._product.continuations(discount, self._part_of(value)))

    def continuations_by_row(self, discount: float, value: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return functools.partial(self._shifted, self._product.continuations_by_row(discount, self._part_of(value)))

    def _part_of(self, value: np.ndarray) -> np.ndarray:
        return value[self.columns_read.start : self.columns_read.stop]

    def _shifted(self, look_up: Callable[[np.ndarray], Any], rows: np.ndarray) -> Any:
        return look_up(rows - self._first_row if self._first_row else rows)


def _narrowed(factor: Factor, rows: range) -> tuple[Factor, range]:
    """With only these rows, and only the run of columns that they reach, which is also returned."""
    if factor.csr is None:
        return Factor(len(rows), len(rows), None), rows
    csr = factor.csr.take(np.arange(rows.start, rows.stop))
    reached = range(int(csr.columns.min()), int(csr.columns.max()) + 1)
    return Factor(len(rows), len(reached), csr._replace(columns=csr.columns - np.uint32(reached.start))), reached
