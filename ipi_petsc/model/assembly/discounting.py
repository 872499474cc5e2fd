"""A discount factor for each state or pair, as one factor for all and a probability of ending.

The greatest factor discounts all pairs, and a pair with a smaller one ends the process with the probability that is
left. M. L. Puterman, Markov Decision Processes, Wiley, 1994, section 5.3.
"""

import dataclasses

import numpy as np

from ipi_petsc.model.assembly.end_state import WithEndState
from ipi_petsc.model.discounts import discounts_of
from ipi_petsc.model.storage.source import PairSource
from ipi_petsc.model.storage.store import PairList
from ipi_petsc.model.transitions.rows import Rows
from ipi_petsc.model.transitions.shared_rows import SharedRows
from ipi_petsc.runtime.communicator import Communicator


def with_one_discount(source: PairSource, comm: Communicator) -> PairSource:
    """For any source of valid CSR rows. It gets an end state of its own. Collective, and takes a pass."""
    table = source.spec.discounts
    assert table is not None

    def factors_of(block: PairList) -> np.ndarray:
        return discounts_of(table, block.offset + block.states_of_pairs(), block.actions)

    with comm.failing_together():
        own_greatest = max(factors_of(block).max(initial=0.0) for block in source.blocks())
    greatest = comm.max(own_greatest)[0]

    def split(block: PairList) -> tuple[Rows, np.ndarray]:
        continuing = factors_of(block) / greatest if greatest else np.ones(block.n_pairs)
        rows: Rows = block.csr_rows
        if isinstance(rows, SharedRows):
            rows, continuing = _shared_by_factor(rows, continuing)
        return dataclasses.replace(rows, matrix=rows.matrix.scaled(continuing)), 1 - continuing

    return WithEndState(source, source.spec.in_discrete_time(greatest).with_hidden_end(), comm, split)


def _shared_by_factor(rows: SharedRows, factors: np.ndarray) -> tuple[SharedRows, np.ndarray]:
    """Pairs that have the same row and the same factor go on sharing. Also return the factor of each new row."""
    levels = np.unique(factors, return_inverse=True)[1]
    keys = rows.row_of.astype(np.int64) * len(factors) + levels
    _, firsts, row_of = np.unique(keys, return_index=True, return_inverse=True)
    return SharedRows(rows.matrix.take(rows.row_of[firsts]), row_of.astype(np.int32), rows.longest), factors[firsts]
