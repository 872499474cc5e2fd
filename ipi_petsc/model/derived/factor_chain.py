"""A policy's chain on a product, with each step cut into one for each factor, so that nothing is multiplied out.

The places that lie between two factors become states too, numbered after the model's own. The chain goes round the
stages in turn. So each has the same share of the time, and within the first the shares are those of the policy's chain.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ipi_petsc.model.following.walks import Policy
from ipi_petsc.model.linalg.csr import starts_of
from ipi_petsc.model.linalg.sparse import csr_array
from ipi_petsc.model.model import Model
from ipi_petsc.model.transitions.product_rows import ProductRows

_FEW_ENTRIES = 1 << 22
_WORTH_STAGING = 8  # times fewer entries, since more states and a longer cycle slow the solve


class StagedChain(NamedTuple):
    matrix: Any
    n_stages: int


def staged_chain(model: Model, policy: Policy) -> StagedChain | None:
    """Whole, on every rank. None if the policy's matrix had better be written out. Collective."""
    if not isinstance(model.rows, ProductRows):
        return None
    product, comm = model.rows.matrix, model.comm
    n_chosen = int(comm.sum(len(policy.pairs))[0])
    entries = n_chosen * product.mean_row
    if entries <= max(_FEW_ENTRIES, _WORTH_STAGING * product.staged_entries(n_chosen)):
        return None
    rows = model.all_pairs(policy.pairs).row_of
    if n_chosen == model.n_states:
        stages = product.stages(rows)
    else:
        assert policy.starts is not None and policy.chances is not None
        used, places = np.unique(rows, return_inverse=True)
        starts = starts_of(comm.concatenate(np.diff(policy.starts)))
        mixing = csr_array((comm.concatenate(policy.chances), places, starts), shape=(model.n_states, len(used)))
        mixing.sum_duplicates()
        stages = [mixing, *product.stages(used)]
    count = len(stages)
    blocks = [
        [stage if column == (row + 1) % count else None for column in range(count)] for row, stage in enumerate(stages)
    ]
    return StagedChain(csr_array(sp.bmat(blocks, "csr")), count)
