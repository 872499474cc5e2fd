"""A discount factor for each state or pair, as one factor for all and a probability of ending.

The greatest factor discounts all pairs, and a pair with a smaller one ends the process with the probability that is
left. M. L. Puterman, Markov Decision Processes, Wiley, 1994, section 5.3.
"""

import dataclasses

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.model.assembly.end_state import Split, WithEndState
from ipi_petsc.model.discounts import discounts_of
from ipi_petsc.model.linalg.csr import row_number_type
from ipi_petsc.model.linalg.kronecker import Kronecker
from ipi_petsc.model.storage.source import PairSource, StoredSource
from ipi_petsc.model.storage.store import PairList
from ipi_petsc.model.transitions.product_rows import ProductRows
from ipi_petsc.model.transitions.rows import Rows
from ipi_petsc.model.transitions.shared_rows import SharedRows
from ipi_petsc.runtime.communicator import Communicator

_MOST_ROWS = 1 << 63


def with_one_discount(source: PairSource, comm: Communicator) -> PairSource:
    """For any source of valid rows. It gets an end state of its own. Collective."""
    table = source.spec.discounts
    assert table is not None
    greatest = _greatest_factor(source, table, comm)
    continuing = np.minimum(table / greatest, 1.0) if greatest else np.ones_like(table)
    rows = source.first_rows()
    split = _of_product(rows.matrix, continuing) if isinstance(rows, ProductRows) else _of_csr(continuing)
    return WithEndState(source, source.spec.in_discrete_time(greatest).with_hidden_end(), comm, split)


def _of_pairs(table: np.ndarray, block: PairList) -> np.ndarray:
    return discounts_of(table, block.offset + block.states_of_pairs(), block.actions)


def _greatest_factor(source: PairSource, table: np.ndarray, comm: Communicator) -> float:
    """Among the available pairs. If finding those takes a pass, any bound below 1 serves as well."""
    if not isinstance(source, StoredSource) and source.spec.discount < 1:
        return source.spec.discount
    with comm.failing_together():
        own_greatest = max(_of_pairs(table, block).max(initial=0.0) for block in source.blocks())
    return float(comm.max(own_greatest)[0])


def _of_csr(table: np.ndarray) -> Split:
    def split(block: PairList) -> tuple[Rows, np.ndarray]:
        continuing = _of_pairs(table, block)
        rows: Rows = block.csr_rows
        if isinstance(rows, SharedRows):
            rows, continuing = _shared_by_factor(rows, continuing)
        return dataclasses.replace(rows, matrix=rows.matrix.scaled(continuing)), 1 - continuing

    return split


def _of_product(product: Kronecker, table: np.ndarray) -> Split:
    """Going on or ending is one more factor, with a row for each probability in the table, from the greatest to 0."""
    negated, levels = np.unique(np.append(-table, 0.0), return_inverse=True)
    levels = levels[:-1].reshape(table.shape)
    if len(negated) * product.n_rows >= _MOST_ROWS:
        raise ModelError(f"P has {product.n_rows:,} rows, too many to be numbered with {len(negated):,} discounts each")
    ended = product.with_endings(0.0 - negated)

    def split(block: PairList) -> tuple[Rows, np.ndarray]:
        row_of = _of_pairs(levels, block).astype(np.int64) * product.n_rows + block.rows.row_of
        return ProductRows.of(ended, row_of.astype(row_number_type(ended.n_rows), copy=False)), np.zeros(0)

    return split


def _shared_by_factor(rows: SharedRows, factors: np.ndarray) -> tuple[SharedRows, np.ndarray]:
    """Pairs that have the same row and the same factor go on sharing. Also return the factor of each new row."""
    levels = np.unique(factors, return_inverse=True)[1]
    keys = rows.row_of.astype(np.int64) * len(factors) + levels
    _, firsts, row_of = np.unique(keys, return_index=True, return_inverse=True)
    return SharedRows(rows.matrix.take(rows.row_of[firsts]), row_of.astype(np.int32), rows.longest), factors[firsts]
