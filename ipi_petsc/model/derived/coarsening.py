"""A model on fewer states, each of which stands for a few neighbours. Nothing about an answer rests on it."""

from typing import NamedTuple

import numpy as np

from ipi_petsc.kernels.aggregation import average_pairs, grow_aggregates
from ipi_petsc.kernels.rows import order_by_row
from ipi_petsc.model.linalg.csr import Csr, starts_of
from ipi_petsc.model.model import Model, localised
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.storage.store import PairList, with_own_rows
from ipi_petsc.model.transitions.own_rows import OwnRows
from ipi_petsc.runtime.layout import with_ghosts

_GROUP = 4  # states; larger groups gave worse starts on queues, and saved no time
_LEAST_SHRINKING = 2.5


class Coarsening(NamedTuple):
    model: Model
    aggregate_of: np.ndarray  # for each own state of the fine model, an own state of this one


def can_coarsen(model: Model) -> bool:
    """Averaging reads a row for each pair, and the coarse model's actions are searched in full."""
    return model.search.is_exhaustive and with_own_rows(model.pairs) is not None


def coarsened(fine: Model) -> Coarsening | None:
    """Neighbours are found from the moves, within each rank. None if too few have any. Collective."""
    pairs = fine.pairs.listed()
    comm = fine.comm
    layout = fine.layout
    aggregate_of = np.full(pairs.n_states, -1, np.int32)
    counts = comm.allgather(grow_aggregates(*pairs.edges(), layout.offset, _GROUP, aggregate_of))
    n = sum(counts)
    first = sum(counts[: comm.rank])
    if _LEAST_SHRINKING * n > fine.n_states or not all(counts):
        return None
    new_columns = with_ghosts(layout, first + aggregate_of).astype(np.uint32)
    with comm.failing_together():
        averaged, csr = _averaged(pairs, aggregate_of, new_columns)
    coarse_layout = localised(comm, n, range(first, first + counts[comm.rank]), csr.columns)
    longest = int(comm.max(csr.lengths().max())[0])
    coarse = PairList(*averaged, OwnRows.of(csr, longest), coarse_layout.offset)
    spec = Spec(n, fine.spec.n_actions, fine.discount)
    return Coarsening(Model(spec, coarse_layout, coarse), aggregate_of)


def _averaged(
    fine: PairList, aggregate_of: np.ndarray, new_columns: np.ndarray
) -> tuple[tuple[np.ndarray, np.ndarray, np.ndarray], Csr]:
    member_start = starts_of(np.bincount(aggregate_of))
    members = np.empty(fine.n_states, np.int64)
    order_by_row(aggregate_of, member_start, members)
    pair_start = starts_of(fine.pair_counts()[members[member_start[:-1]]])
    pairs = pair_start, np.empty(pair_start[-1], np.int32), np.empty(pair_start[-1])
    # Pages that are never written cost nothing.
    starts = np.zeros(pair_start[-1] + 1, np.int64)
    columns, chances = map(np.empty_like, fine.rows.matrix[1:])
    arrays = fine.pair_start, fine.actions, fine.costs, *fine.rows.matrix
    average_pairs(*arrays, member_start, members, new_columns, pairs, (starts, columns, chances))
    return pairs, Csr(starts, columns[: starts[-1]], chances[: starts[-1]])
