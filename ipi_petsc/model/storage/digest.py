"""A hash of a rank's pairs, by which a checkpoint knows its model."""

import numpy as np

from ipi_petsc.kernels.rows import hash_row_numbers, hash_rows
from ipi_petsc.model.storage.computed import ComputedPairs
from ipi_petsc.model.storage.store import PairList, PairStore
from ipi_petsc.model.transitions.product_rows import ProductRows
from ipi_petsc.runtime.layout import Layout


def digest_of(pairs: PairStore, layout: Layout) -> int:
    """Its sum over the ranks does not depend on how the states are shared out. Collective.

    Of pairs that are not stored it covers only a sample. Resuming from another model's checkpoint only costs time.
    """
    states_of_columns = layout.states_of_columns()
    with pairs.long_pass():
        blocks = pairs.blocks_of(pairs.sampled_states()) if isinstance(pairs, ComputedPairs) else pairs.blocks()
        return sum(_of_block(block, layout.owned.start, states_of_columns) for block in blocks)


def _of_block(block: PairList, first_state: int, states_of_columns: np.ndarray) -> int:
    rows = block.rows
    pairs = first_state + block.own_states(), block.pair_start, block.actions, block.costs.view(np.uint64)
    if isinstance(rows, ProductRows):
        return int(hash_row_numbers(*pairs, rows.row_of.astype(np.int64, copy=False), rows.matrix.digest()))
    row_start, columns, probabilities = rows.matrix
    return int(hash_rows(*pairs, row_start, columns, probabilities.view(np.uint64), states_of_columns, rows.row_of))
