"""What can be reached, and what can be reached for sure. Sets of states and of pairs are boolean arrays."""

import dataclasses
import functools

import numpy as np

from ipi_petsc.kernels import attraction
from ipi_petsc.kernels.attraction import UNREACHED
from ipi_petsc.model.model import Model
from ipi_petsc.model.storage.store import PairList
from ipi_petsc.runtime.stopping import StopRequest

_NO_STARTS = np.zeros(0, np.int64)
_FEW_PAIRS = 1 / 8  # a share that is cheaper to copy than all are to invert


def is_cheap_to_search(model: Model) -> bool:
    """Whether the model's graph can be searched without gathering it or writing it out."""
    return model.comm.size == 1 and model.is_written_out


class Graph:
    """Of a whole model. With ``stop``, all ranks must make the same searches."""

    def __init__(self, pairs: PairList, stop: StopRequest | None = None) -> None:
        self.pairs = pairs
        self.n_states = pairs.n_states
        self._stop = stop
        self.state_of = pairs.states_of_pairs()

    def check_stop(self) -> None:
        """Between the passes of a search that takes several."""
        if self._stop:
            self._stop.check()

    def merged(self, leaders: np.ndarray) -> "Graph":
        """With each state replaced by its leader. It serves only ``cannot_avoid``."""
        csr = self.pairs.rows.matrix._replace(columns=leaders[self.pairs.rows.matrix.columns].view(np.uint32))
        other = Graph(self.pairs.with_rows(dataclasses.replace(self.pairs.rows, matrix=csr)))
        other.state_of = leaders[self.state_of]
        return other

    def all_pairs(self) -> np.ndarray:
        return np.ones(len(self.state_of), bool)

    def pairs_of(self, states: np.ndarray) -> np.ndarray:
        return states.take(self.state_of)

    def states_with(self, pairs: np.ndarray) -> np.ndarray:
        found = np.zeros(self.n_states, bool)
        found[self.state_of[pairs]] = True
        return found

    def within(self, labels: np.ndarray) -> np.ndarray:
        """The pairs that stay among the states with their own state's label."""
        pairs = self.pairs
        return attraction.mark_within(
            pairs.rows.matrix.row_start,
            pairs.rows.matrix.columns,
            pairs.rows.row_of,
            self.state_of,
            labels.astype(np.int32, copy=False),
        )

    @functools.cached_property
    def loops(self) -> np.ndarray:
        """The pairs that stay where they are."""
        return self.within(np.arange(self.n_states, dtype=np.int32))

    @property
    def knows_inbound(self) -> bool:
        return "inbound" in vars(self)

    @functools.cached_property
    def inbound(self) -> tuple[np.ndarray, ...]:
        """As CSR: the rows that may lead to each state and, if rows are shared, the pairs of each row."""
        csr, row_of = self.pairs.rows.matrix, self.pairs.rows.row_of
        users = attraction.invert(_NO_STARTS, row_of.view(np.uint32), csr.n_rows if len(row_of) else 0)
        return *attraction.invert(csr.row_start, csr.columns, self.n_states), *users

    def may_reach(self, seeds: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        return self.depths(seeds, allowed) < UNREACHED

    def depths(self, seeds: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """The fewest steps in which allowed pairs may lead to ``seeds``, or ``UNREACHED``."""
        graph = self
        allowed = allowed & ~self.pairs_of(seeds)
        depths = np.empty(self.n_states, np.int32)
        if not self.knows_inbound and np.count_nonzero(allowed) < _FEW_PAIRS * len(allowed):
            graph = Graph(self.pairs.only(np.flatnonzero(allowed)))
            allowed = graph.all_pairs()
        attraction.attract(*graph.inbound, graph.state_of, seeds, allowed, False, depths)
        return depths

    def cannot_avoid(self, seeds: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states from which every policy of allowed pairs may get to ``seeds``, and the pairs that avoid those."""
        depths, avoiding = np.empty(self.n_states, np.int32), allowed.copy()
        attraction.attract(*self.inbound, self.state_of, seeds, avoiding, True, depths)
        return depths < UNREACHED, avoiding

    def descend(self, depths: np.ndarray, allowed: np.ndarray, policy: np.ndarray) -> None:
        """Set ``policy`` to go towards depth 0, in the states of any other depth."""
        pairs = self.pairs
        attraction.choose_descents(pairs.pair_start, *pairs.rows.matrix, pairs.rows.row_of, depths, allowed, policy)

    def choose(self, pairs: np.ndarray, policy: np.ndarray) -> None:
        """Set ``policy`` to one of these pairs, in the states that have any."""
        chosen = np.flatnonzero(pairs)[::-1]
        policy[self.state_of[chosen]] = chosen
