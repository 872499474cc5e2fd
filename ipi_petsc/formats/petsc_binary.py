"""PETSc's binary matrices and vectors, with indices of either width, whatever the PETSc at hand has.

All is big-endian. A matrix is: class id, rows, columns, nonzeros; each row's length; the columns; the values.
With -1 nonzeros it is dense, and the values follow row by row. A vector is: class id, length; the values.
"""

from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from ipi_petsc.errors import FormatError
from ipi_petsc.formats.sources import PETSC_MATRIX, PETSC_VECTOR, Source
from ipi_petsc.model.arguments.matrices import as_csr, first_out_of_range
from ipi_petsc.model.linalg.csr import starts_of
from ipi_petsc.model.linalg.sparse import csr_array
from ipi_petsc.model.spec import MOST_STATES
from ipi_petsc.runtime.memory import require_memory

_CHUNK = 1 << 20
_CLIPPED = 2**31 - 1  # what PETSc writes for a count of nonzeros that is too large for its integers
_OTHER_SCALARS = {4: "single precision", 16: "complex numbers (or in quadruple precision)"}


class PetscFile:
    """Checks the header against the file's size, and reads any run of rows without the rest."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._sizes: dict[int, np.ndarray] = {}
        head = np.fromfile(source.path, np.uint8, 32).tobytes()
        self._index = np.dtype(">i8" if head[:4] == bytes(4) else ">i4")
        width = self._index.itemsize
        header = np.frombuffer(head[: len(head) // width * width], self._index).tolist()
        n_header = 2 if header[0] == PETSC_VECTOR else 4
        if len(header) < n_header:
            raise FormatError(f"{source.name} is truncated inside its header")
        self.shape: tuple[int, ...] = tuple(header[1:3]) if n_header == 4 else (header[1],)
        self._start, self._nonzeros = n_header * width, header[3] if n_header == 4 else -1
        self._n_rows, self._n_columns = self.shape[0], self.shape[1] if n_header == 4 else 1
        claim = f"shape {self.shape}" + (f" with {self._nonzeros:,} entries" if self._nonzeros >= 0 else "")
        if min(self.shape) < 1 or self._nonzeros < -1:
            raise FormatError(f"{source.name} is damaged: its header claims {claim}")
        if self._nonzeros == _CLIPPED and width == 4 and self._start + 4 * self._n_rows <= source.size:
            firsts = range(0, self._n_rows, _CHUNK)
            lengths = (self._read(4 * first, min(_CHUNK, self._n_rows - first), self._index) for first in firsts)
            self._nonzeros = max(sum(int(part.sum(dtype=np.int64)) for part in lengths), 0)
        n_values = self._n_rows * self._n_columns if self._nonzeros < 0 else self._nonzeros
        indices = self._start + (0 if self._nonzeros < 0 else width * (self._n_rows + self._nonzeros))
        if (needed := indices + 8 * n_values) != source.size:
            for value_width, what in _OTHER_SCALARS.items():
                if indices + value_width * n_values == source.size:
                    raise FormatError(
                        f"{source.name} has the size of a file in {what}; it must be in real double precision"
                    )
            fault = "is truncated" if needed > source.size else "holds more than one real matrix"
            raise FormatError(
                f"{source.name} {fault}: its header claims {claim}, which takes {needed:,} bytes "
                f"in double precision, but it has {source.size:,}"
            )
        if self._n_columns > MOST_STATES:
            raise FormatError(f"{source.name} claims {self._n_columns:,} columns, more than a 32-bit index holds")

    def _read(self, offset: int, count: int, stored: Any) -> np.ndarray:
        array = np.fromfile(self._source.path, stored, count, offset=self._start + offset)
        return array if array.dtype.isnative else array.byteswap(inplace=True).view(array.dtype.newbyteorder())

    def sizes(self, rows_per_group: int) -> np.ndarray:
        """The entries in each group of consecutive rows."""
        if self._nonzeros < 0:
            return np.full(self._n_rows // rows_per_group, rows_per_group * self._n_columns)
        if rows_per_group in self._sizes:
            return self._sizes[rows_per_group]
        step, sums = max(1, _CHUNK // rows_per_group) * rows_per_group, []
        for first in range(0, self._n_rows, step):
            lengths = self._read(first * self._index.itemsize, min(step, self._n_rows - first), self._index)
            is_impossible = (lengths < 0) | (lengths > self._nonzeros)
            if is_impossible.any():
                row = int(is_impossible.argmax())
                raise FormatError(f"{self._source.name} is damaged: row {first + row} claims {lengths[row]:,} entries")
            sums.append(lengths.reshape(-1, rows_per_group).sum(axis=1, dtype=np.int64))
        sizes = np.concatenate(sums)
        if sizes.sum() != self._nonzeros:
            raise FormatError(
                f"{self._source.name} is damaged: its rows have {sizes.sum():,} entries, not {self._nonzeros:,}"
            )
        return self._sizes.setdefault(rows_per_group, sizes)

    def groups(self, wanted: range, rows_per_group: int = 1) -> Any:
        """These groups of rows: a dense array if the file is dense, else a CSR matrix."""
        name, width = self._source.name, self._index.itemsize
        first, n_rows = wanted.start * rows_per_group, len(wanted) * rows_per_group
        sizes = self.sizes(rows_per_group)
        before, count = int(sizes[: wanted.start].sum()), int(sizes[wanted.start : wanted.stop].sum())
        require_memory((width + 8) * count, f"{name}, with {count:,} entries for this rank,", FormatError)
        if self._nonzeros < 0:
            return self._read(8 * before, count, ">f8").reshape(n_rows, *self.shape[1:])
        row_start = starts_of(self._read(width * first, n_rows, self._index))
        columns = self._read(width * (self._n_rows + before), count, self._index)
        if stray := first_out_of_range(row_start, columns, self._n_columns):
            row, column = stray
            raise FormatError(
                f"{name}, row {first + row}: the column {column} is out of range (0 to {self._n_columns - 1})"
            )
        values = self._read(width * (self._n_rows + self._nonzeros) + 8 * before, count, ">f8")
        return csr_array((values, columns, row_start), shape=(n_rows, self._n_columns))

    def sparse_groups(self, wanted: range, rows_per_group: int) -> Any:
        rows = self.groups(wanted, rows_per_group)
        return rows if sp.issparse(rows) else as_csr(rows, self._source.name)


def write_matrix(
    stream: IO[bytes], shape: tuple[int, int], lengths: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> None:
    """With 32-bit indices, as PETSc's default build reads, unless they are too narrow."""
    index = ">i4" if max(*shape, len(values)) < 2**31 else ">i8"
    for array, stored in (
        (np.array([PETSC_MATRIX, *shape, len(values)]), index),
        (lengths, index),
        (columns, index),
        (values, ">f8"),
    ):
        for first in range(0, len(array), _CHUNK):
            stream.write(array[first : first + _CHUNK].astype(stored).tobytes())


def write_petsc_vector(stream: IO[bytes], vector: np.ndarray) -> None:
    stream.write(np.array([PETSC_VECTOR, len(vector)], ">i4").tobytes())
    stream.write(vector.astype(">f8").tobytes())
