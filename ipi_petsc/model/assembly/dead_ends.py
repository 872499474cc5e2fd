"""*Dead ends*: states without an available action, which are worth the worst infinity.

Each gets one pair, with action 0 and an infinite cost, so that every state still has a policy. That pair stays where
it is. A product has no such row, and there it names any: nothing that follows an infinite cost can matter.
"""

from collections.abc import Iterator

import numpy as np

from ipi_petsc.errors import ModelError, warn_of_input
from ipi_petsc.model.linalg.csr import Csr, joined_rows, starts_of
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.storage.source import PairSource, Wrapper
from ipi_petsc.model.storage.store import PairList, Windows
from ipi_petsc.model.transitions.csr_rows import CsrRows
from ipi_petsc.model.transitions.own_rows import OwnRows
from ipi_petsc.runtime.communicator import Communicator


def with_staying_pairs(block: PairList, is_idle: np.ndarray, cost: float = np.inf, period: int = 0) -> PairList:
    """A pair for each of these states of the block, which have none. Columns are taken modulo a ``period``."""
    count = int(np.count_nonzero(is_idle))
    if not count:
        return block
    pair_start = starts_of(block.pair_counts() + is_idle)
    places = block.pair_start[:-1][is_idle]
    matrix, row_of = block.rows.matrix, block.rows.row_of
    rows = np.zeros(count, np.int64)
    if isinstance(block.rows, CsrRows):
        columns = block.offset + block.own_states()[is_idle]
        columns = (columns % period if period else columns).astype(matrix.columns.dtype)
        rows = matrix.n_rows + np.arange(count)
        matrix = joined_rows([matrix, Csr(np.arange(count + 1), columns, np.ones(count))])
    if isinstance(block.rows, OwnRows):
        matrix = matrix.take(np.insert(np.arange(block.n_pairs), places, rows))
    else:
        row_of = np.insert(row_of, places, rows)
    actions, costs = np.insert(block.actions, places, 0), np.insert(block.costs, places, cost)
    new_rows = type(block.rows)(matrix, row_of, max(block.rows.longest, 1))
    return PairList(pair_start, actions, costs, new_rows, block.offset, block.states)


def with_dead_ends(spec: Spec, owned: range, pairs: PairList, comm: Communicator) -> tuple[Spec, PairList]:
    """For a rank's list of all its pairs. It warns of any, but in stages: their solve does that. Collective."""
    is_idle = pairs.pair_start[1:] == pairs.pair_start[:-1]
    if not comm.any(is_idle.any()):
        return spec, pairs
    states = comm.concatenate(owned.start + np.flatnonzero(is_idle))
    with comm.failing_together():  # a warning may be an error
        if len(states) == spec.n_states and spec.stage is None:
            raise ModelError(f"no state has an available action; {spec.unavailable:+} marks one as unavailable")
        if comm.rank == 0 and spec.stage is None and spec.all_stages is None:
            warn_of_dead_ends(spec, spec.state_name(states[0]), len(states))
    return spec.changed(has_dead_ends=True), with_staying_pairs(pairs, is_idle)


def warn_of_dead_ends(spec: Spec, first: str, count: int) -> None:
    warn_of_input(
        f"{first} has no available action ({count:,} such in all). Unless it is a target, it is worth "
        f"{spec.unavailable:+}, and so is whatever cannot avoid it. For a terminal state, give it an action that "
        f"stays there at {spec.payoff} 0"
    )


class WithDeadEnds(Wrapper):
    """For a source that is not stored, whose dead ends are found as they are met."""

    def __init__(self, source: PairSource) -> None:
        super().__init__(source, source.spec.changed(has_dead_ends=True))

    def block(self, windows: Windows) -> PairList:
        block = self._source.block(windows)
        is_idle = (block.pair_counts() == 0) & (windows.low == 0)
        if (is_idle & (windows.high < self.spec.n_actions - 1)).any():
            whole = self._source.block(Windows.whole(windows.states[is_idle], self.spec.n_actions))
            is_idle[is_idle] = whole.pair_counts() == 0
        return with_staying_pairs(block, is_idle)

    def blocks(self) -> Iterator[PairList]:
        return (with_staying_pairs(block, block.pair_counts() == 0) for block in self._source.blocks())
