"""Storing a source: joining its blocks as they come, within the memory that there is."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ipi_petsc.kernels.rows import survey_rows, tidy_rows
from ipi_petsc.model.checks.memory_estimate import Forecast
from ipi_petsc.model.linalg.csr import Csr
from ipi_petsc.model.linalg.dense import as_stored
from ipi_petsc.model.storage.source import PairSource, Room, StoredSource, Wrapper
from ipi_petsc.model.storage.store import PairList, Windows
from ipi_petsc.model.transitions.own_rows import OwnRows
from ipi_petsc.model.transitions.rows import Rows
from ipi_petsc.runtime.memory import GrowingArray, memory_bytes, require_memory
from ipi_petsc.runtime.progress import progress_bar

_TRY_MERGE_EVERY = 8  # blocks


def materialised(
    source: PairSource, progress: bool | None = False, is_even: bool = False, remedy: str = ""
) -> StoredSource:
    """``is_even`` says that all states are of one size, so that the first tell whether the model will fit."""
    if isinstance(source, StoredSource):
        return source
    owned = source.owned
    forecast = Forecast(owned, lambda state: _bytes_of_state(source, state), remedy)
    joined: _GrowingList | None = None
    done = n_bytes = 0

    def room(n_pairs: int) -> Room | None:
        return joined.room(n_pairs) if joined else None

    with progress_bar("building", len(owned), progress) as report:
        for block in source.blocks_written_to(room):
            if block.n_states == len(owned):
                return StoredSource(source.spec, owned, dataclasses.replace(block, states=None))
            done += block.n_states
            block_bytes = _bytes_of(block)
            n_bytes += block_bytes
            # What is certain is refused at once: later states may be smaller than these.
            expected = n_bytes * len(owned) / done if is_even else n_bytes
            require_memory(expected, "the model's pairs and their transitions on this rank", remedy=remedy)
            forecast.add(block.n_states, block_bytes)
            joined = joined or _GrowingList(block, len(owned), source.spec.n_actions)
            joined.extend(block)
            del block  # it may be a view of arrays that are about to grow
            report(done)
    assert joined is not None
    return StoredSource(source.spec, owned, joined.finished())


def _bytes_of(block: PairList) -> int:
    rows = block.rows
    of_rows = rows.matrix.nbytes if isinstance(rows, OwnRows) else rows.row_of.nbytes
    return block.actions.nbytes + block.costs.nbytes + of_rows


def _bytes_of_state(source: PairSource, state: int) -> int:
    own_state = state - source.owned.start
    return _bytes_of(source.block(Windows.whole(range(own_state, own_state + 1), source.spec.n_actions)))


class _GrowingList:
    """Blocks of consecutive states, joined as they come, so that no pair is ever held twice."""

    def __init__(self, first: PairList, n_states: int, n_actions: int) -> None:
        self._offset = first.offset
        self._shared = None if isinstance(first.rows, OwnRows) else first.rows
        self._pair_start = np.zeros(n_states + 1, np.int64)
        self._n_states = 0
        # Pages that are never written take no memory, but they do count against ulimit -v.
        capacity = min(n_states * n_actions, memory_bytes() // 128) if self._shared else 0
        self._actions = GrowingArray(np.int32, capacity)
        self._costs = GrowingArray(np.float64, capacity)
        self._row_of = GrowingArray(first.rows.row_of.dtype, capacity)
        self._matrix = [GrowingArray(dtype) for dtype in (np.int64, np.int32, np.float64)]
        self._matrix[0].extend(np.zeros(1, np.int64))

    def room(self, n_pairs: int) -> Room:
        return Room(self._actions.spare(n_pairs), self._costs.spare(n_pairs), self._row_of.spare(n_pairs))

    def extend(self, block: PairList) -> None:
        self._pair_start[self._n_states :][: block.n_states + 1] = block.pair_start + len(self._costs)
        self._n_states += block.n_states
        self._actions.extend(block.actions)
        self._costs.extend(block.costs)
        if self._shared:
            self._row_of.extend(block.rows.row_of)
            return
        row_start, columns, probabilities = self._matrix
        row_start.extend(block.rows.matrix.row_start[1:].astype(np.int64, copy=False) + len(columns))
        columns.extend(block.rows.matrix.columns)
        probabilities.extend(block.rows.matrix.probabilities)

    def finished(self) -> PairList:
        rows: Rows
        if self._shared:
            rows = dataclasses.replace(self._shared, row_of=self._row_of.finished())
        else:
            rows = OwnRows.of(Csr(*(array.finished() for array in self._matrix)))
        return PairList(self._pair_start, self._actions.finished(), self._costs.finished(), rows, self._offset)


class MergingRepeats(Wrapper):
    """It adds up the entries of a row that have the same next state, so that they are never all held."""

    def __init__(self, source: PairSource, block_entries: int) -> None:
        """``block_entries`` is what the source aims at in a block."""
        super().__init__(source, source.spec)
        self._block_entries = block_entries

    def blocks(self) -> Iterator[PairList]:
        """Where few entries repeat, the extra pass would not pay, so it is only tried now and then."""
        until_next_try = 0
        for block in self._source.blocks():
            given = block.rows.matrix.n_entries
            if not until_next_try:
                block = self._changed(block)
            pays = block.rows.matrix.n_entries < 0.9 * given or given < self._block_entries // 8
            until_next_try = 0 if pays else (until_next_try - 1) % _TRY_MERGE_EVERY
            yield block
            del block  # so that two are never held

    def _changed(self, block: PairList) -> PairList:
        """A bad entry is left for the check of the rows to name, and must not hide in a sum."""
        given = block.rows.matrix
        if not isinstance(block.rows, OwnRows) or given.columns.dtype != np.int32 or not given.n_entries:
            return block
        n_states = self.spec.n_states
        matrix = Csr(*map(as_stored, given, (np.int64, np.int32, np.float64)))
        columns, probabilities = matrix[1:]
        is_tidy = survey_rows(*matrix, n_states, np.empty(block.n_pairs), columns[:0], probabilities[:0])[0]
        if is_tidy or not (0 <= columns.min() <= columns.max() < n_states and probabilities.min() >= 0):
            return block
        tidy_rows(*matrix)
        return block.with_rows(OwnRows.of(matrix.trimmed()))
