"""The state in which an episode has ended. It is the last, and has one action, which stays there for nothing."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from ipi_petsc.kernels.rows import survey_rows
from ipi_petsc.model.linalg.csr import Csr, starts_of
from ipi_petsc.model.linalg.kronecker import Factor, Kronecker
from ipi_petsc.model.linalg.rounding import Rounding
from ipi_petsc.model.spec import MOST_STATES, Spec
from ipi_petsc.model.storage.source import PairSource, StoredSource, Wrapper
from ipi_petsc.model.storage.store import PairList, Windows
from ipi_petsc.model.transitions.own_rows import OwnRows
from ipi_petsc.model.transitions.product_rows import ProductRows
from ipi_petsc.model.transitions.rows import Rows
from ipi_petsc.runtime.communicator import Communicator

# From a block, its rows as they are to be continued, and for each row of their matrix the probability of ending.
# A product takes no more entries. It comes with the end as its last column, to which its last row leads for sure.
Split = Callable[[PairList], tuple[Rows, np.ndarray]]


class WithEndState(PairSource):
    """A source whose rows also lead to the end state. If ``spec`` has one state more, the last rank adds that one."""

    def __init__(self, source: PairSource, spec: Spec, comm: Communicator, split: Split) -> None:
        self._adds_end = spec.n_states > source.spec.n_states and comm.rank == comm.size - 1
        self.spec = spec
        self.owned = range(source.owned.start, source.owned.stop + self._adds_end)
        self._source = source
        self._split = split

    def block(self, windows: Windows) -> PairList:
        is_end = windows.states == len(self._source.owned)
        if not is_end.any():
            return self._continued(self._source.block(windows))
        live = self._source.block(windows.only(~is_end))
        counts = (windows.low == 0).astype(np.int64)
        counts[~is_end] = live.pair_counts()
        order = np.full(counts.sum(), live.n_pairs)  # which is the place of the end state's pair
        order[np.repeat(~is_end, counts)] = np.arange(live.n_pairs)
        return self._with_end_pair(self._continued(live)).take(order, starts_of(counts), windows.states)

    def blocks(self) -> Iterator[PairList]:
        done = 0
        for block in self._source.blocks():
            done += block.n_states
            is_last = self._adds_end and done == len(self._source.owned)
            yield self._with_end_pair(self._continued(block)) if is_last else self._continued(block)

    def is_available(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        is_live = states < len(self._source.owned)
        is_available = actions == 0
        is_available[is_live] = self._source.is_available(states[is_live], actions[is_live])
        return is_available

    def _continued(self, block: PairList) -> PairList:
        rows, ending = self._split(block)
        if isinstance(rows, ProductRows):
            return block.with_rows(rows)
        matrix = rows.matrix.with_entries(ending > 0, self.spec.n_states - 1, ending[ending > 0])
        return block.with_rows(dataclasses.replace(rows, matrix=matrix))

    def _with_end_pair(self, block: PairList) -> PairList:
        rows = block.rows
        if not isinstance(rows, ProductRows):
            lasts = rows.matrix.n_entries + 1, self.spec.n_states - 1, 1.0
            rows = dataclasses.replace(rows, matrix=Csr(*map(_appended, rows.matrix, lasts)))
        if not isinstance(rows, OwnRows):
            rows = dataclasses.replace(rows, row_of=_appended(rows.row_of, rows.matrix.n_rows - 1))
        states = None if block.states is None else _appended(block.states, len(self.owned) - 1)
        pair_start = _appended(block.pair_start, block.n_pairs + 1)
        return PairList(pair_start, _appended(block.actions, 0), _appended(block.costs, 0), rows, block.offset, states)


def _appended(array: np.ndarray, item: float) -> np.ndarray:
    return np.append(array, array.dtype.type(item))


def ending_episodes(source: PairSource, comm: Communicator) -> PairSource:
    """For a substochastic source with tidy rows: what a row lacks of 1 leads to the end state. Collective.

    The end state is added only if some row may need it. Whether one does is not known of rows that are yet to be
    computed, so such a source always gets it.
    """
    spec = source.spec.changed(substochastic=False)
    with comm.failing_together():
        is_needed = _may_lack(source)
    if not comm.any(is_needed):
        return _without_end(source, spec)
    return WithEndState(source, spec if spec.can_end else spec.with_end(), comm, _by_what_rows_lack)


def _by_what_rows_lack(block: PairList) -> tuple[Rows, np.ndarray]:
    return block.rows, np.zeros(0) if isinstance(block.rows, ProductRows) else _lacks(block.rows.matrix)


def _may_lack(source: PairSource) -> bool:
    is_stored = isinstance(source, StoredSource)
    rows = source.first_rows()
    if not isinstance(rows, ProductRows):
        return not is_stored or bool(_lacks(rows.matrix).any())
    n = source.spec.n_states
    if rows.matrix.n_columns == n or not is_stored:
        return rows.matrix.n_columns > n
    return bool(rows.matrix.continuations_by_row(1.0, 1.0 * (np.arange(n + 1) == n))(rows.row_of).any())


def _without_end(source: PairSource, spec: Spec) -> PairSource:
    """A product may lead to an end by rows that no pair names. Any other state will do for those."""
    rows = source.first_rows()
    if not isinstance(rows, ProductRows) or rows.matrix.n_columns == spec.n_states:
        return Wrapper(source, spec)
    assert isinstance(source, StoredSource)
    states = np.arange(spec.n_states + 1, dtype=np.int32) if rows.matrix.states is None else rows.matrix.states
    product = Kronecker(rows.matrix.factors, np.minimum(states, spec.n_states - 1))
    return StoredSource(spec, source.owned, source.pairs.with_rows(ProductRows.of(product, rows.row_of)))


def _lacks(matrix: Csr) -> np.ndarray:
    """What each row lacks of 1, beyond the rounding of its sum."""
    row_start, columns, probabilities = matrix
    columns = columns.view(np.int32)
    sums = np.empty(matrix.n_rows)
    survey_rows(row_start, columns, probabilities, MOST_STATES, sums, columns[:0], probabilities[:0])
    return np.where(1 - sums > Rounding(matrix.lengths()).of_row_sum, 1 - sums, 0.0)


def product_with_end(factors: list[Factor], states: np.ndarray | None = None, always: bool = False) -> Kronecker:
    """From tidy factors whose rows sum to 1 at most. If any lacks something, or ``always``, there is an end state.

    Each such factor gets a column for ending. The first also gets a row that ends for sure, so no row is renumbered.
    """
    lacks = [np.zeros(0) if csr is None else _lacks(csr) for _, _, csr in factors]
    if not always and not any(map(np.any, lacks)):
        return Kronecker(factors, states)
    ended: list[Factor] = []
    for (n_rows, n_columns, csr), lack in zip(factors, lacks, strict=True):
        is_first = not ended
        if csr is not None:
            csr = csr.with_entries(lack > 0, n_columns, lack[lack > 0])
            csr = Csr(*map(_appended, csr, (csr.n_entries + 1, n_columns, 1.0))) if is_first else csr
        ended.append(Factor(n_rows + is_first, n_columns + (is_first or bool(lack.any())), csr))
    shape = [factor.n_columns for factor in factors]
    n = math.prod(shape)
    live = (np.arange(n, dtype=np.int32) if states is None else states).reshape(shape)
    added = [(0, new.n_columns - old.n_columns) for old, new in zip(factors, ended, strict=True)]
    is_in_order = states is None and len(factors) == 1
    return Kronecker(ended, None if is_in_order else np.pad(live, added, constant_values=n).ravel())
