"""The rows of a policy that chooses at random."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ipi_petsc.errors import ModelError
from ipi_petsc.model.rows import Rows, rows_in_use, take_csr
from ipi_petsc.runtime.memory import memory_bytes, require_memory
from ipi_petsc.runtime.petsc import largest_index

_BYTES_PER_ENTRY = 12
_BLOCK_ENTRIES = 1 << 22


def mixed_rows(rows: Rows, pairs: np.ndarray, starts: np.ndarray, chances: np.ndarray, n_columns: int) -> Rows:
    """State i takes ``pairs[starts[i]:starts[i + 1]]`` with their ``chances``. A shared row is not copied for each."""
    n = len(starts) - 1
    used, places = rows_in_use(rows.of(pairs).astype(np.int32), len(rows.row_start) - 1)
    row_start, columns, probabilities = take_csr(*rows.csr, used)
    matrix = sp.csr_matrix((probabilities, columns.view(np.int32), row_start), shape=(len(used), n_columns))
    mixing = sp.csr_matrix((chances, places, starts), shape=(n, len(used)))
    _check_size(mixing, matrix)
    mixed = mixing @ matrix
    mixed.eliminate_zeros()
    mixed.sort_indices()
    costs = np.add.reduceat(chances * rows.costs[pairs], starts[:-1]) if n else np.zeros(0)
    csr = mixed.indptr.astype(np.int64), mixed.indices.astype(np.uint32), mixed.data
    # Mixing rounds too, once for each pair.
    longest = int(np.diff(mixed.indptr).max(initial=0) + np.diff(starts).max(initial=0))
    return Rows(np.arange(n + 1), np.zeros(n, np.int32), costs, *csr, longest)


def _check_size(mixing: Any, matrix: Any) -> None:
    """Rows may overlap, so where their lengths add up to too much, the entries are counted."""
    n, lengths = mixing.shape[0], np.diff(matrix.indptr).astype(np.int64)
    most = min(largest_index() - n, memory_bytes() // _BYTES_PER_ENTRY)
    if not n or (at_most := np.add.reduceat(lengths[mixing.indices], mixing.indptr[:-1])).sum() <= most:
        return
    twins: dict[bytes, list[int]] = {}  # states that mix the same rows
    for state in range(n):
        twins.setdefault(mixing.indices[mixing.indptr[state] : mixing.indptr[state + 1]].tobytes(), []).append(state)
    states, counts = np.array([(group[0], len(group)) for group in twins.values()]).T
    entries, step = 0, max(_BLOCK_ENTRIES // int(at_most.max()), 1)
    for first in range(0, len(states), step):
        block = slice(first, first + step)
        entries += int(np.diff((mixing[states[block]] @ matrix).indptr) @ counts[block])
        if entries + n > largest_index():
            raise ModelError(
                f"the policy's matrix has at least {entries + n:,} entries on one rank, more than PETSc's index type "
                f"holds ({largest_index():,}): use more ranks, or a PETSc built with --with-64-bit-indices"
            )
        require_memory(_BYTES_PER_ENTRY * entries, f"the policy's matrix, of at least {entries:,} entries,")
