"""A model with only the actions near a policy's own. Nothing about an answer rests on it."""

import numpy as np

from ipi_petsc.model.model import Model
from ipi_petsc.model.storage.store import PairList, Windows
from ipi_petsc.model.transitions.own_rows import OwnRows


def narrowed(model: Model, actions: np.ndarray, radius: int) -> Model:
    """With the available actions within so many numbers of these, listed and each with a row of its own. Collective."""
    with model.comm.failing_together():
        low, high = np.maximum(actions - radius, 0), np.minimum(actions + radius, model.spec.n_actions - 1)
        block = model.pairs.window(Windows(np.arange(len(actions)), low, high))
        chosen = block.rows.of_policy(np.arange(block.n_pairs), block.offset).written_out()
        matrix = chosen.matrix.take(chosen.rows)
    longest = max(int(model.comm.max(matrix.lengths().max(initial=0))[0]), model.rows.longest)
    rows = OwnRows.of(matrix, longest)
    return model.with_pairs(PairList(block.pair_start, block.actions, block.costs, rows, block.offset))
