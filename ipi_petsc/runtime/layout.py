"""Which rank owns which states, and how a rank reads the values of the others' states."""

import functools
import math
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.petsc import petsc


@dataclass(frozen=True)
class Layout:
    """A rank owns a run of states. Its *columns* are those and its ghosts, the other states that it can reach.

    Columns keep the order of the states (lower ghosts, own states, higher ghosts), so sorted rows stay sorted.
    """

    comm: Communicator
    n_states: int
    owned: range
    ghosts: np.ndarray

    @functools.cached_property
    def offset(self) -> int:
        """The column of the first own state."""
        return int(np.searchsorted(self.ghosts, self.owned.start)) if len(self.ghosts) else 0

    @property
    def n_columns(self) -> int:
        return len(self.owned) + len(self.ghosts)

    @property
    def own_columns(self) -> slice:
        return slice(self.offset, self.offset + len(self.owned))

    def states_of_columns(self) -> np.ndarray:
        own = np.arange(self.owned.start, self.owned.stop, dtype=self.ghosts.dtype)
        return np.concatenate([self.ghosts[: self.offset], own, self.ghosts[self.offset :]])


def work_of_states(pair_counts: np.ndarray, entries: np.ndarray, longest_rows: np.ndarray) -> np.ndarray:
    """For balancing. A step reads some of a state's rows once, and its policy's row in each of some ten products."""
    return 10.0 * longest_rows + entries / 2 + 2 * pair_counts + 50


def share_of(comm: Communicator, n_states: int, weights: np.ndarray | None = None) -> range:
    """This rank's run of states, such that all ranks have about the same total weight."""
    if weights is None or comm.size == 1 or not weights.any():
        return range(n_states * comm.rank // comm.size, n_states * (comm.rank + 1) // comm.size)
    middles = np.cumsum(weights, dtype=np.float64) - weights / 2
    cuts = np.searchsorted(middles, weights.sum(dtype=np.float64) * np.arange(comm.size) / comm.size).tolist()
    return range(*[*cuts, n_states][comm.rank : comm.rank + 2])


class GhostedVector:
    """``local`` has a number for each column. This rank writes its ``own`` part, and ``update`` fetches the rest.

    Its methods are collective, and so is making one.
    """

    def __init__(self, layout: Layout) -> None:
        self.local = np.zeros(layout.n_columns)
        self.own = self.local[layout.own_columns]
        self._exchange: _Scatter | _Runs | None = None
        if layout.comm.size > 1:
            lacks_states = layout.comm.any(layout.n_columns < layout.n_states)
            self._exchange = (_Scatter if lacks_states else _Runs)(layout, self.own, self.local)

    def narrow(self, columns: range) -> None:
        """From now on only these need be fetched."""
        if isinstance(self._exchange, _Runs):
            self._exchange.want(columns)

    def update(self) -> None:
        if self._exchange:
            self._exchange.fetch()

    def close(self) -> None:
        if isinstance(self._exchange, _Scatter):
            self._exchange.destroy()


class _Scatter:
    """It fetches any ghosts."""

    def __init__(self, layout: Layout, own: np.ndarray, local: np.ndarray) -> None:
        PETSc = petsc()
        places = np.arange(len(layout.ghosts), dtype=PETSc.IntType)
        places[layout.offset :] += len(own)
        source = PETSc.Vec().createWithArray(own, (len(own), layout.n_states), comm=layout.comm.mpi)
        target = PETSc.Vec().createWithArray(local, comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(layout.ghosts.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        placed = PETSc.IS().createGeneral(places, comm=PETSc.COMM_SELF)
        self._objects = [PETSc.Scatter().create(source, wanted, target, placed), source, target, wanted, placed]

    def fetch(self) -> None:
        scatter, source, target = self._objects[:3]
        scatter.scatter(source, target)

    def destroy(self) -> None:
        for item in self._objects:
            item.destroy()


class _Runs:
    """Where the columns are the states, it fetches one run of them. That takes no index for each, as a scatter does."""

    def __init__(self, layout: Layout, own: np.ndarray, local: np.ndarray) -> None:
        self._layout = layout
        self._own = own
        self._local = local
        self._shares = layout.comm.allgather(layout.owned)
        self.want(range(layout.n_states))

    def want(self, states: range) -> None:
        comm, owned = self._layout.comm, self._layout.owned
        sent = [_overlap(owned, wanted) for wanted in comm.allgather(states)]
        received = [_overlap(share, states) for share in self._shares]
        sent[comm.rank] = received[comm.rank] = owned[:0]
        self._sent = list(map(len, sent)), [run.start - owned.start for run in sent]
        self._received = list(map(len, received)), [run.start for run in received]

    def fetch(self) -> None:
        # MPI does not let the two buffers overlap.
        self._layout.comm.mpi.Alltoallv((self._own.copy(), self._sent), (self._local, self._received))


def _overlap(share: range, wanted: range) -> range:
    """If it is empty, it still starts within the share."""
    return share[max(wanted.start - share.start, 0) : max(wanted.stop - share.start, 0)]


def with_ghosts(layout: Layout, own: np.ndarray) -> np.ndarray:
    """A new local vector, from each rank's own part. Collective."""
    with closing(GhostedVector(layout)) as vector:
        vector.own[:] = own
        vector.update()
        return vector.local


def largest(vector: np.ndarray) -> float:
    """The ∞-norm of a rank's part, with NaN as infinity so that a maximum over ranks cannot lose it."""
    norm = max(vector.max(initial=0.0), -vector.min(initial=0.0))
    return math.inf if math.isnan(norm) else float(norm)
