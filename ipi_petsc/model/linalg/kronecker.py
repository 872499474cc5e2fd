"""A Kronecker product of stochastic matrices, which is applied a factor at a time and never multiplied out.

This is the shuffle algorithm: P. Fernandes, B. Plateau and W. J. Stewart, Efficient descriptor-vector multiplications
in stochastic automata networks, Journal of the ACM 45, 1998.
"""

import functools
import math
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ipi_petsc.kernels import kronecker as kernels
from ipi_petsc.kernels.choices import look_up
from ipi_petsc.model.linalg.csr import BYTES_PER_ENTRY, Csr, starts_of
from ipi_petsc.model.linalg.rounding import Rounding
from ipi_petsc.runtime.memory import require_memory, require_room_to_expand

# From rows of the product to a table with a line of numbers for each, and each row's line in it.
Lookup = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_BLAS_SPEEDUP = 8  # of a dense product over our sparse one, for each entry
_LEAST_BLAS_WORK = 4096  # of one matrix in a batch, below which the call costs more than it saves
_SHORT_ROW, _FEW_ENTRIES = 6, 100_000
_TABLE_PER_STATE, _SMALL_TABLE = 4, 1 << 20  # rows up to which all are worked out at once


class Factor(NamedTuple):
    n_rows: int
    n_columns: int
    csr: Csr | None  # None for an identity; otherwise no row is empty


class _Contraction:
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


class Kronecker:
    """The factors have been checked. Row and column numbers run fastest in the last factor.

    A product can have far more rows than a model has states, as when each pair is its own post-decision state. Then the
    factor that adds most rows is applied last, and only to the rows that are asked for.
    """

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.factors = tuple(factors)
        self.n_rows = math.prod(factor.n_rows for factor in factors)
        self.n_columns = math.prod(factor.n_columns for factor in factors)
        self._matrices = [factor.csr for factor in factors if factor.csr is not None]
        longest = [int(csr.lengths().max()) for csr in self._matrices]
        self.longest_row = math.prod(longest)
        self.mean_row = math.prod(csr.n_entries / csr.n_rows for csr in self._matrices)
        # Each contraction is a sum over one factor's row, and multiplying by the discount counts as one more entry.
        self.rounding = Rounding(sum(longest) + len(longest))
        self._contractions = self._planned()
        self._has_table = self.n_rows <= max(_TABLE_PER_STATE * self.n_columns, _SMALL_TABLE)

    def _planned(self) -> list[_Contraction]:
        """Factors that shrink the array go first, and those that swell it last."""
        sizes = [factor.n_columns for factor in self.factors]
        plan = []
        for place, factor in sorted(enumerate(self.factors), key=lambda item: item[1].n_rows / item[1].n_columns):
            if factor.csr is not None:
                outer = math.prod(sizes[:place])
                inner = math.prod(sizes[place + 1 :])
                plan.append(_Contraction(factor.csr, factor.n_columns, outer, inner))
                sizes[place] = factor.n_rows
        for contraction in plan[:-1]:
            require_memory(8 * contraction.size, f"applying P, a factor at a time, to {contraction.size:,} numbers")
        return plan

    @property
    def n_entries(self) -> int:
        return sum(csr.n_entries for csr in self._matrices)

    @property
    def nbytes(self) -> int:
        dense = [step.dense for step in self._contractions if step.dense is not None]
        return sum(part.nbytes for part in (*self._matrices, *dense))

    @property
    def uses_blas(self) -> bool:
        return any(step.dense is not None for step in self._contractions)

    @property
    def is_cheap_to_write_out(self) -> bool:
        """Whether a policy's rows are short, or few."""
        return self.mean_row <= _SHORT_ROW or self.mean_row * self.n_columns <= _FEW_ENTRIES

    @property
    def is_best_applied(self) -> bool:
        """Whether a policy's matrix had better be a product only, for a solver that needs no more."""
        is_as_quick = self.work(self.n_columns) <= (self.mean_row + 2) * self.n_columns
        return not self.is_cheap_to_write_out or (is_as_quick and self.mean_row * self.n_columns > _FEW_ENTRIES)

    def work(self, n_wanted: int) -> float:
        """Of PV for so many rows, in entries of a sparse product."""
        works = [step.work for step in self._contractions]
        if works and not self._has_table:
            works[-1] *= n_wanted / self.n_rows
        return sum(works) + n_wanted

    def continuations(self, discount: float, value: np.ndarray) -> Lookup:
        """γPV."""
        return self._lookup(kernels.contract_at, self._contracted(discount, value))

    def continuations_by_row(self, discount: float, value: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The same, as one number for each row that is asked for."""
        partial = self._contracted(discount, value)
        if self._has_table:
            return functools.partial(look_up, partial)
        return functools.partial(_at_places, kernels.contract_at, self._contractions[-1], partial)

    def transposed_product(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The sum of these rows, each times its weight."""
        steps = list(self._contractions)
        if self._has_table:
            partial = np.bincount(rows, weights, self.n_rows).astype(np.float64, copy=False)
        else:
            partial = steps.pop().apply_transposed(weights, rows)
        for step in reversed(steps):
            partial = step.apply_transposed(partial)
        return partial

    def _contracted(self, discount: float, value: np.ndarray) -> np.ndarray:
        """With every factor applied, or all but the last if there is to be no table."""
        partial = discount * value
        steps = self._contractions
        is_finite = not self.uses_blas or bool(np.isfinite(partial).all())
        for step in steps if self._has_table else steps[:-1]:
            partial = step.apply(partial, is_finite)
        return partial

    def exact_continuations(self, discount: float, value: np.ndarray) -> Lookup:
        """As ``kernels.advantages.exact_continuations``."""
        return self._carried(kernels.contract_exactly, kernels.scale_exactly(discount, value))

    def drifts_from_origins(self, parts: np.ndarray) -> Lookup:
        """As ``kernels.differences.drifts_from_origins``. Before any factor is applied, a state is its own origin."""
        return self._carried(kernels.contract_drifts, np.column_stack([parts, np.zeros_like(parts)]))

    def _carried(self, kernel: Callable[..., None], partial: np.ndarray) -> Lookup:
        for step in self._contractions if self._has_table else self._contractions[:-1]:
            partial = _at_places(kernel, step, partial, np.arange(step.size))
        return self._lookup(kernel, partial)

    def _lookup(self, kernel: Callable[..., None], partial: np.ndarray) -> Lookup:
        if self._has_table:
            return lambda rows: (partial, rows)
        last = self._contractions[-1]
        return lambda rows: (_at_places(kernel, last, partial, rows), np.arange(len(rows), dtype=rows.dtype))

    @functools.cached_property
    def stack(self) -> tuple[Csr, np.ndarray]:
        """As the kernels take it."""
        matrices = self._matrices or [Csr(np.zeros(1, np.int64), np.zeros(0, np.uint32), np.zeros(0))]
        csr = Csr(
            starts_of(np.concatenate([csr.lengths() for csr in matrices])),
            np.concatenate([csr.columns for csr in matrices]),
            np.concatenate([csr.probabilities for csr in matrices]),
        )
        shapes = []
        first_row = 0
        for factor in self.factors:
            shapes.append((-1 if factor.csr is None else first_row, factor.n_rows, factor.n_columns))
            first_row += 0 if factor.csr is None else factor.n_rows
        return csr, np.array(shapes, np.int64)

    def count_entries(self, rows: np.ndarray) -> int:
        """That these rows have when they are multiplied out."""
        csr, shapes = self.stack
        return int(kernels.count_product_entries(csr.row_start, shapes, rows.astype(np.int64, copy=False)))

    def take(self, rows: np.ndarray) -> Csr:
        """These rows, multiplied out."""
        csr, shapes = self.stack
        entries = self.count_entries(rows)
        require_room_to_expand(BYTES_PER_ENTRY * entries, f"{len(rows):,} rows of P, with {entries:,} entries in all,")
        taken = Csr(np.zeros(len(rows) + 1, np.int64), np.empty(entries, np.uint32), np.empty(entries))
        kernels.multiply_out(*csr, shapes, rows.astype(np.int64, copy=False), *taken)
        kept = taken.row_start[-1]
        return Csr(taken.row_start, taken.columns[:kept], taken.probabilities[:kept])

    def digest(self) -> int:
        csr, shapes = self.stack
        return functools.reduce(lambda code, array: zlib.crc32(array.tobytes(), code), (*csr, shapes), 0)

    def __repr__(self) -> str:
        return " x ".join(
            f"I({rows:,})" if csr is None else f"({rows:,}, {columns:,})" for rows, columns, csr in self.factors
        )


def _at_places(kernel: Callable[..., None], step: _Contraction, source: np.ndarray, places: np.ndarray) -> np.ndarray:
    target = np.empty((len(places), *source.shape[1:]))
    kernel(*step.arguments, source, places.astype(np.int64, copy=False), target)
    return target
