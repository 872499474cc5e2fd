"""The Bellman operators T and Tπ, applied to an iterate."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ipi_petsc.model.model import Model
from ipi_petsc.model.storage.store import PairStore
from ipi_petsc.model.transitions.rows import GreedyStep, Size
from ipi_petsc.runtime.ledger import count_sweep, log_event, own_matvec
from ipi_petsc.solver.outer.iterate import Iterate

_ELIMINATE_FROM_ROW_LENGTH = 4.5  # on shorter rows, keeping a bound costs about as much as reading the row
_ELIMINATE_FROM_ENTRIES = 20_000  # on fewer, the calls cost more than the rows
_ELIMINATE_FROM_ACTIONS = 3


def action_elimination_pays(size: Size, n_states: int) -> bool:
    has_long_rows = size.entries >= max(_ELIMINATE_FROM_ROW_LENGTH * size.pairs, _ELIMINATE_FROM_ENTRIES)
    return has_long_rows and size.pairs >= _ELIMINATE_FROM_ACTIONS * n_states


class Bellman:
    """All methods are collective."""

    def __init__(self, iterate: Iterate, eliminates_actions: bool = False) -> None:
        self.iterate = iterate
        self._discount = iterate.model.discount
        self._eliminates_actions = eliminates_actions
        self._search = iterate.model.search
        self._prepared: tuple[PairStore, GreedyStep] | None = None
        self._greedy_event = log_event("MDPGreedy")

    def improve_policy(self) -> None:
        """Make the policy greedy for V, keeping its action on a tie, and find TV."""
        iterate = self.iterate
        greedy_step = self._greedy_step()
        value = iterate.fetch_ghosts()
        with self._greedy_event:
            entries_read = greedy_step(value, iterate.policy, iterate.best_q)
        iterate.take_stock(entries_read)

    def _greedy_step(self) -> GreedyStep:
        """It is made anew when the iterate has been rebased, since what it knows of the costs is then void."""
        pairs = self.iterate.pairs
        if self._prepared is None or self._prepared[0] is not pairs:
            self._prepared = None  # so that the memory of two is never held
            n_columns = len(self.iterate.local)
            self._prepared = pairs, self._search.greedy_step(pairs, self._discount, n_columns, self._eliminates_actions)
        return self._prepared[1]

    def apply_policy(self, counts_changes: bool = True) -> None:
        """Find TπV in the place of TV, for the policy as it is."""
        iterate = self.iterate
        rows = iterate.pairs.rows_of(iterate.policy)
        with own_matvec():
            continuation = rows.continuation(self._discount, iterate.fetch_ghosts())
        np.add(iterate.costs(), continuation, out=iterate.best_q)
        iterate.take_stock(0, counts_changes)

    def sweep(self, count: int, jacobi: bool = False) -> None:
        """Replace V by TV, so many times.

        Where the model allows it the sweeps are Gauss-Seidel's within each rank, forward and backward in turn. With
        ``jacobi`` they never are, and so are the same on any number of ranks.

        M. L. Puterman, Markov Decision Processes, Wiley, 1994, section 6.3.3.
        """
        iterate = self.iterate
        result = iterate.local.copy() if jacobi else iterate.local
        for index in range(count):
            value = iterate.fetch_ghosts()
            count_sweep()
            with log_event("MDPSweep"):
                self._search.sweep(iterate.swept_pairs(), self._discount, value, iterate.policy, index % 2 == 1, result)
            if jacobi:
                iterate.set_value(result[iterate.model.layout.own_columns])


@contextmanager
def after_greedy_step(model: Model, value: np.ndarray, policy: np.ndarray | None = None) -> Iterator[Iterate]:
    """An iterate at this rank's part of V, in costs. Ties go to ``policy``. Collective."""
    with Iterate(model, policy) as iterate:
        iterate.set_value(value)
        Bellman(iterate).improve_policy()
        yield iterate
