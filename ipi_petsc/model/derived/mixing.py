"""The rows of a policy that chooses at random."""

import dataclasses
from typing import Any

import numpy as np

from ipi_petsc.model.linalg.csr import BYTES_PER_ENTRY, rows_in_use
from ipi_petsc.model.linalg.sparse import csr_array
from ipi_petsc.model.model import Model
from ipi_petsc.model.storage.store import PairList
from ipi_petsc.model.transitions.own_rows import OwnRows
from ipi_petsc.runtime.memory import memory_bytes, require_memory
from ipi_petsc.runtime.petsc import index_width_error, largest_index

_BLOCK_ENTRIES = 1 << 22


def mixed_chain(model: Model, pairs: np.ndarray, starts: np.ndarray, chances: np.ndarray) -> Model:
    """The chain in which own state i takes ``pairs[starts[i]:starts[i + 1]]`` with their ``chances``. Collective."""
    with model.comm.failing_together():
        matrix = _mixed_matrix(model, pairs, starts, chances)
        weighted_costs = chances * model.pairs.costs_of(pairs)
    chain = PairList.of_chain(np.add.reduceat(weighted_costs, starts[:-1]) if len(pairs) else np.zeros(0), matrix)
    # Mixing rounds too, once for each pair.
    longest = int(model.comm.max(chain.rows.longest + np.diff(starts).max(initial=0))[0])
    return model.with_pairs(
        dataclasses.replace(chain, rows=OwnRows.of(chain.rows.matrix, longest), offset=model.layout.offset)
    )


def _mixed_matrix(model: Model, pairs: np.ndarray, starts: np.ndarray, chances: np.ndarray) -> Any:
    """A row that several pairs share is copied only once."""
    chosen = model.pairs.rows_of(pairs).written_out()
    used, places = rows_in_use(chosen.rows.astype(np.int32), chosen.matrix.n_rows)
    matrix = chosen.matrix.take(used).matrix(model.layout.n_columns)
    mixing = csr_array((chances, places, starts), shape=(len(starts) - 1, len(used)))
    _check_size(mixing, matrix)
    mixed = mixing @ matrix
    mixed.eliminate_zeros()
    return mixed


def _check_size(mixing: Any, matrix: Any) -> None:
    """Rows may overlap, so where their lengths add up to too much, the entries are counted."""
    n = mixing.shape[0]
    lengths = np.diff(matrix.indptr).astype(np.int64)
    most = min(largest_index() - n, memory_bytes() // BYTES_PER_ENTRY)
    if not n or (at_most := np.add.reduceat(lengths[mixing.indices], mixing.indptr[:-1])).sum() <= most:
        return
    twins: dict[bytes, list[int]] = {}  # states that mix the same rows
    for state in range(n):
        twins.setdefault(mixing.indices[mixing.indptr[state] : mixing.indptr[state + 1]].tobytes(), []).append(state)
    states, counts = np.array([(group[0], len(group)) for group in twins.values()]).T
    entries = 0
    step = max(_BLOCK_ENTRIES // int(at_most.max()), 1)
    for first in range(0, len(states), step):
        block = slice(first, first + step)
        entries += int(np.diff((mixing[states[block]] @ matrix).indptr) @ counts[block])
        if entries + n > largest_index():
            raise index_width_error(f"has at least {entries + n:,}")
        require_memory(BYTES_PER_ENTRY * entries, f"the policy's matrix, of at least {entries:,} entries,")
