"""Rows of probabilities in compressed sparse row form."""

from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.kernels.bellman import row_values
from ipi_petsc.kernels.repeats import AT_A_TIME, copy_distinct_rows
from ipi_petsc.kernels.rows import mark_columns, take_rows
from ipi_petsc.model.linalg.sparse import csr_array
from ipi_petsc.runtime.memory import require_memory
from ipi_petsc.runtime.thread_pool import in_parts

BYTES_PER_ENTRY = 12
IN_TURN = np.zeros(0, np.int32)  # in place of a list of each pair's row: pair i has row i


class Csr(NamedTuple):
    """The fields are in the order in which the kernels take them. Products need rising columns in each row."""

    row_start: np.ndarray  # int64, for each row and one more
    columns: np.ndarray  # 32 bits; unsigned once they are checked
    probabilities: np.ndarray  # float64

    @classmethod
    def of_matrix(cls, matrix: Any) -> "Csr":
        """From a SciPy CSR matrix of our own making, whose rows it sorts."""
        matrix.sort_indices()
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data)

    @property
    def n_rows(self) -> int:
        return len(self.row_start) - 1

    @property
    def n_entries(self) -> int:
        return len(self.columns)

    @property
    def nbytes(self) -> int:
        return self.row_start.nbytes + self.columns.nbytes + self.probabilities.nbytes

    def lengths(self) -> np.ndarray:
        return np.diff(self.row_start)

    def continuations(self, discount: float, value: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """γPV for these rows, or for all."""
        found = np.empty(self.n_rows if rows is None else len(rows))

        def of_rows(first: int, stop: int) -> None:
            starts, chosen = (self.row_start[first:], None) if rows is None else (self.row_start, rows[first:stop])
            row_values(starts, self.columns, self.probabilities, discount, value, chosen, found[first:stop])

        in_parts(of_rows, len(found), self.n_entries * len(found) / max(self.n_rows, 1))
        return found

    def take(self, rows: np.ndarray) -> "Csr":
        """A copy of these rows."""
        row_start = self.row_start.astype(np.int64, copy=False)
        rows = rows.astype(np.int64, copy=False)
        starts = starts_of(row_start[rows + 1] - row_start[rows])
        require_memory(BYTES_PER_ENTRY * int(starts[-1]), f"{len(rows):,} rows, with {starts[-1]:,} entries in all,")
        taken = Csr(starts, np.empty(starts[-1], self.columns.dtype), np.empty(starts[-1], self.probabilities.dtype))
        take_rows(row_start, self.columns, rows, taken.columns)
        take_rows(row_start, self.probabilities, rows, taken.probabilities)
        return taken

    def trimmed(self) -> "Csr":
        """Without the room beyond the last row. The arrays are views."""
        stop = self.row_start[-1]
        return Csr(self.row_start, self.columns[:stop], self.probabilities[:stop])

    def unsigned(self) -> "Csr":
        """As the kernels take rows whose int32 columns have been checked."""
        return Csr(self.row_start, self.columns.view(np.uint32), self.probabilities)

    def as_bits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For comparing rows exactly."""
        return self.row_start, self.columns, self.probabilities.view(np.uint64)

    def sums(self) -> np.ndarray:
        return np.bincount(self.rows_of_entries(), self.probabilities, self.n_rows).astype(np.float64, copy=False)

    def rows_of_entries(self) -> np.ndarray:
        return np.repeat(np.arange(self.n_rows), self.lengths())

    def scaled(self, factors: np.ndarray) -> "Csr":
        """Each row by its own."""
        return self._replace(probabilities=self.probabilities * np.repeat(factors, self.lengths()))

    def only(self, is_kept: np.ndarray) -> "Csr":
        """A copy with these entries."""
        return Csr(starts_of(is_kept)[self.row_start], self.columns[is_kept], self.probabilities[is_kept])

    def with_entries(self, rows: np.ndarray, columns: Any, amounts: Any) -> "Csr":
        """A copy with one more entry at the end of each row in the mask ``rows``."""
        places = self.row_start[1:][rows]
        entries = np.insert(self.columns, places, columns), np.insert(self.probabilities, places, amounts)
        return Csr(starts_of(self.lengths() + rows), *entries)

    def matrix(self, n_columns: int) -> Any:
        """As a SciPy matrix, which may share the arrays."""
        columns = self.columns.view(np.int32) if self.columns.dtype == np.uint32 else self.columns
        return csr_array((self.probabilities, columns, self.row_start), shape=(self.n_rows, n_columns))


def joined_rows(parts: list[Csr]) -> Csr:
    if len(parts) == 1:
        return parts[0]
    lengths, columns, probabilities = zip(*((part.lengths(), *part[1:]) for part in parts), strict=True)
    return Csr(starts_of(np.concatenate(lengths)), np.concatenate(columns), np.concatenate(probabilities))


def distinct_rows(matrix: Csr) -> tuple[Csr, np.ndarray]:
    """One copy of each row, in new arrays, and for each row the number of its copy. The columns must be int32."""
    kept = Csr(np.empty(matrix.n_rows + 1, np.int64), np.empty(matrix.n_entries, np.uint32), np.empty(matrix.n_entries))
    numbers = np.empty(matrix.n_rows, np.int32)
    table = np.zeros(2 << matrix.n_rows.bit_length(), np.int32)
    count = copy_distinct_rows(
        *matrix.unsigned().as_bits(), *kept.as_bits(), numbers, table, np.empty(AT_A_TIME, np.uint64)
    )
    kept = kept._replace(row_start=kept.row_start[: count + 1]).trimmed()
    return Csr(kept.row_start.copy(), kept.columns.astype(np.int32), kept.probabilities.copy()), numbers


def rows_in_use(row_of: np.ndarray, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that ``row_of`` names, and ``row_of`` as indices among those."""
    is_used = np.zeros(n_rows, np.bool_)
    mark_columns(row_of.view(np.uint32), is_used)
    return np.flatnonzero(is_used), row_of if is_used.all() else (np.cumsum(is_used, dtype=np.int32) - 1)[row_of]


def starts_of(lengths: Any) -> np.ndarray:
    """Where each run of these lengths starts when they are laid end to end, and where the last one stops."""
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts


def row_number_type(n_rows: int) -> Any:
    return np.int32 if n_rows < 2**31 else np.int64
