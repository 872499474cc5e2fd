"""A Kronecker product of stochastic matrices, which is applied a factor at a time and never multiplied out.

This is the shuffle algorithm: P. Fernandes, B. Plateau and W. J. Stewart, Efficient descriptor-vector multiplications
in stochastic automata networks, Journal of the ACM 45, 1998.
"""

import functools
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.kernels import kronecker as kernels
from ipi_petsc.kernels.choices import look_up
from ipi_petsc.kernels.rows import SMALLEST_NORMAL, renumber_columns, tidy_rows
from ipi_petsc.model.linalg.contraction import Contraction
from ipi_petsc.model.linalg.csr import BYTES_PER_ENTRY, Csr, starts_of
from ipi_petsc.model.linalg.rounding import Rounding
from ipi_petsc.model.linalg.sparse import csr_array
from ipi_petsc.runtime.memory import require_memory, require_room_to_expand

# From rows of the product to a table with a line of numbers for each, and each row's line in it.
Lookup = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_WORK_TO_FIND_A_ROW = 4  # of the last factor, where there is no table
_SHORT_ROW, _FEW_ENTRIES = 6, 100_000
_TABLE_PER_STATE, _SMALL_TABLE = 4, 1 << 20  # rows up to which all are worked out at once


class Factor(NamedTuple):
    n_rows: int
    n_columns: int
    csr: Csr | None  # None for an identity; otherwise no row is empty


class Kronecker:
    """The factors have been checked. Row and column numbers run fastest in the last factor.

    If ``states`` is given, column j of the factors' product stands for state ``states[j]``. So the factors can take the
    axes in any order, and many columns can stand for the state in which an episode has ended.

    A product can have far more rows than a model has states, as when each pair is its own post-decision state. Then the
    factor that adds most rows is applied last, and only to the rows that are asked for.
    """

    states: np.ndarray | None = None  # for pickles of earlier releases

    def __init__(self, factors: Sequence[Factor], states: np.ndarray | None = None) -> None:
        self.factors = tuple(factors)
        self.states = states
        self.n_rows = math.prod(factor.n_rows for factor in factors)
        self.n_columns = math.prod(factor.n_columns for factor in factors) if states is None else int(states.max()) + 1
        self._matrices = [factor.csr for factor in factors if factor.csr is not None]
        longest = [int(csr.lengths().max()) for csr in self._matrices]
        self.longest_row = math.prod(longest)
        self.mean_row = math.prod(csr.n_entries / csr.n_rows for csr in self._matrices)
        # Each contraction is a sum over one factor's row, and multiplying by the discount counts as one more entry.
        self.rounding = Rounding(sum(longest) + len(longest))
        self._has_table = _has_table(self.n_rows, self.n_columns)

    @functools.cached_property
    def _contractions(self) -> list[Contraction]:
        plan = [
            Contraction(csr, self.factors[place].n_columns, outer, inner)
            for place, outer, inner in _turns([factor[:2] for factor in self.factors])
            if (csr := self.factors[place].csr) is not None
        ]
        for contraction in plan[:-1]:
            require_memory(8 * contraction.size, f"applying P, a factor at a time, to {contraction.size:,} numbers")
        return plan

    def require_room(self) -> "Kronecker":
        """Refuse a product that is too large to apply now, and not in its first use."""
        _ = self._contractions
        return self

    def with_endings(self, continuing: np.ndarray) -> "Kronecker":
        """With one more state, the end. Row ``k * n_rows + i`` is row i times ``continuing[k]``, and else ends."""
        weights = np.column_stack([continuing, 1 - continuing]).ravel()
        ending = Csr(
            2 * np.arange(len(continuing) + 1), np.tile(np.arange(2, dtype=np.uint32), len(continuing)), weights
        )
        states = np.arange(self.n_columns, dtype=np.int32) if self.states is None else self.states
        factors = Factor(len(continuing), 2, ending.only(weights >= SMALLEST_NORMAL)), *self.factors
        return Kronecker(factors, np.concatenate([states, np.full_like(states, self.n_columns)]))

    def _by_columns(self, of_states: np.ndarray) -> np.ndarray:
        return of_states if self.states is None else of_states.take(self.states, axis=0)

    @property
    def columns_read(self) -> range:
        return range(self.n_columns)

    @property
    def n_entries(self) -> int:
        return sum(csr.n_entries for csr in self._matrices)

    @property
    def nbytes(self) -> int:
        dense = [step.dense for step in self._contractions if step.dense is not None]
        return sum(part.nbytes for part in (*self._matrices, *dense)) + (
            0 if self.states is None else self.states.nbytes
        )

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
        return sum(works) + n_wanted + (0 if self.states is None else len(self.states))

    def continuations(self, discount: float, value: np.ndarray) -> Lookup:
        """γPV."""
        return self._lookup(kernels.contract_at, self._contracted(discount, value))

    def continuations_by_row(self, discount: float, value: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The same, as one number for each row that is asked for."""
        partial = self._contracted(discount, value)
        if self._has_table:
            return functools.partial(look_up, partial)
        return functools.partial(self._contractions[-1].at_places, kernels.contract_at, partial)

    def transposed_product(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The sum of these rows, each times its weight."""
        steps = list(self._contractions)
        if self._has_table:
            partial = np.bincount(rows, weights, self.n_rows).astype(np.float64, copy=False)
        else:
            partial = steps.pop().apply_transposed(weights, rows)
        for step in reversed(steps):
            partial = step.apply_transposed(partial)
        return partial if self.states is None else np.bincount(self.states, partial, self.n_columns)

    def _contracted(self, discount: float, value: np.ndarray) -> np.ndarray:
        """With every factor applied, or all but the last if there is to be no table."""
        partial = discount * self._by_columns(value)
        steps = self._contractions
        is_finite = not self.uses_blas or bool(np.isfinite(partial).all())
        for step in steps if self._has_table else steps[:-1]:
            partial = step.apply(partial, is_finite)
        return partial

    def exact_continuations(self, discount: float, value: np.ndarray) -> Lookup:
        """As ``kernels.advantages.exact_continuations``."""
        return self._carried(kernels.contract_exactly, kernels.scale_exactly(discount, self._by_columns(value)))

    def drifts_from_origins(self, parts: np.ndarray) -> Lookup:
        """As ``kernels.differences.drifts_from_origins``. Before any factor is applied, a state is its own origin."""
        parts = self._by_columns(parts)
        return self._carried(kernels.contract_drifts, np.column_stack([parts, np.zeros_like(parts)]))

    def _carried(self, kernel: Callable[..., None], partial: np.ndarray) -> Lookup:
        for step in self._contractions if self._has_table else self._contractions[:-1]:
            partial = step.at_places(kernel, partial, np.arange(step.size))
        return self._lookup(kernel, partial)

    def _lookup(self, kernel: Callable[..., None], partial: np.ndarray) -> Lookup:
        if self._has_table:
            return lambda rows: (partial, rows)
        last = self._contractions[-1]
        return lambda rows: (last.at_places(kernel, partial, rows), np.arange(len(rows), dtype=rows.dtype))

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
        if self.states is not None:
            columns = taken.columns[: taken.row_start[-1]]
            renumber_columns(columns, self.states)
            tidy_rows(taken.row_start, columns.view(np.int32), taken.probabilities)
        return taken.trimmed()

    def staged_entries(self, n_wanted: int) -> float:
        """About as many as ``stages`` has for so many rows."""
        entries = 0.0
        places = float(n_wanted)
        for step in reversed(self._contractions):
            places = min(places, step.size) * step.mean_row
            entries += places
        return entries

    def stages(self, rows: np.ndarray) -> list[Any]:
        """SciPy matrices whose product is these rows, one for each factor. Between them are only the places reached."""
        stages = []
        places = rows.astype(np.int64)
        for step in reversed(self._contractions):
            row_start, sources, probabilities = step.rows_at(places)
            places, columns = np.unique(sources, return_inverse=True)
            stages.append(csr_array((probabilities, columns, row_start), shape=(len(row_start) - 1, len(places))))
        states = places if self.states is None else self.states[places]
        ending = csr_array((np.ones(len(states)), states, np.arange(len(states) + 1)), (len(states), self.n_columns))
        return [*stages[:-1], csr_array(stages[-1] @ ending)] if stages else [ending]

    def as_csr(self) -> Csr | None:
        """Itself, if it is just one matrix."""
        return self.factors[0].csr if len(self.factors) == 1 and self.states is None else None

    def digest(self) -> int:
        csr, shapes = self.stack
        arrays = (*csr, shapes) if self.states is None else (*csr, shapes, self.states)
        return functools.reduce(lambda code, array: zlib.crc32(array.tobytes(), code), arrays, 0)

    def __repr__(self) -> str:
        return " x ".join(
            f"I({rows:,})" if csr is None else f"({rows:,}, {columns:,})" for rows, columns, csr in self.factors
        )


def _has_table(n_rows: int, n_columns: int) -> bool:
    return n_rows <= max(_TABLE_PER_STATE * n_columns, _SMALL_TABLE)


def _turns(shapes: Sequence[tuple[int, int]]) -> Iterator[tuple[int, int, int]]:
    """Each factor's place, and the sizes before and after its axis at its turn. Those that shrink most go first."""
    sizes = [n_columns for _, n_columns in shapes]
    for place in sorted(range(len(shapes)), key=lambda place: shapes[place][0] / shapes[place][1]):
        yield place, math.prod(sizes[:place]), math.prod(sizes[place + 1 :])
        sizes[place] = shapes[place][0]


def expected_work(shapes: Sequence[tuple[int, int]], entries: Sequence[float], n_wanted: int) -> float:
    """About ``Kronecker.work``, for factors that need not yet exist. An identity has no entries."""
    works = [outer * inner * entries[place] for place, outer, inner in _turns(shapes) if entries[place]]
    n_rows, n_columns = (math.prod(sizes) for sizes in zip(*shapes, strict=True))
    if works and not _has_table(n_rows, n_columns):
        works[-1] = n_wanted * (works[-1] / n_rows + _WORK_TO_FIND_A_ROW)
    return sum(works) + n_wanted
