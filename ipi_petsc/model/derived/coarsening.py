"""A model on fewer states, each of which stands for a few neighbours. Nothing about an answer rests on it."""

from typing import NamedTuple

import numpy as np

from ipi_petsc.kernels.aggregation import average_pairs, grow_aggregates
from ipi_petsc.kernels.rows import order_by_row
from ipi_petsc.model.linalg.csr import Csr, starts_of
from ipi_petsc.model.model import Model, localised
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.transitions.stored import StoredRows
from ipi_petsc.runtime.layout import with_ghosts

_GROUP = 4  # states; larger groups gave worse starts on queues, and saved no time
_LEAST_SHRINKING = 2.5


class Coarsening(NamedTuple):
    model: Model
    aggregate_of: np.ndarray  # for each own state of the fine model, an own state of this one


def coarsened(fine: Model) -> Coarsening | None:
    """Neighbours are found from the moves, within each rank. None if too few have any. Collective."""
    rows, comm, layout = fine.transitions, fine.comm, fine.layout
    assert isinstance(rows, StoredRows)
    aggregate_of = np.full(rows.n_states, -1, np.int32)
    counts = comm.allgather(grow_aggregates(*rows.edges(None), layout.offset, _GROUP, aggregate_of))
    n, first = sum(counts), sum(counts[: comm.rank])
    if _LEAST_SHRINKING * n > fine.n_states or not all(counts):
        return None
    new_columns = with_ghosts(layout, first + aggregate_of).astype(np.uint32)
    with comm.failing_together():
        pairs, csr = _averaged(rows, aggregate_of, new_columns)
    coarse_layout = localised(comm, n, range(first, first + counts[comm.rank]), csr.columns)
    longest = int(comm.max(csr.lengths().max())[0])
    transitions = StoredRows(*pairs, longest, coarse_layout.offset, csr)
    spec = Spec(n, fine.spec.n_actions, fine.discount)
    return Coarsening(Model(spec, coarse_layout, transitions), aggregate_of)


def _averaged(
    rows: StoredRows, aggregate_of: np.ndarray, new_columns: np.ndarray
) -> tuple[tuple[np.ndarray, np.ndarray, np.ndarray], Csr]:
    member_start, members = starts_of(np.bincount(aggregate_of)), np.empty(rows.n_states, np.int64)
    order_by_row(aggregate_of, member_start, members)
    pair_start = starts_of(rows.pair_counts()[members[member_start[:-1]]])
    pairs = pair_start, np.empty(pair_start[-1], np.int32), np.empty(pair_start[-1])
    # Pages that are never written cost nothing.
    starts, columns, chances = np.zeros(pair_start[-1] + 1, np.int64), *map(np.empty_like, rows.csr[1:])
    fine = rows.pair_start, rows.actions, rows.costs, *rows.csr
    average_pairs(*fine, member_start, members, new_columns, pairs, (starts, columns, chances))
    return pairs, Csr(starts, columns[: starts[-1]], chances[: starts[-1]])
