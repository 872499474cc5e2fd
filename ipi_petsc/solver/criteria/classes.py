"""Reductions over the states of each class."""

import numpy as np

from ipi_petsc.runtime.communicator import Communicator


class Classes:
    """``labels`` are those of this rank's states; -1 is no class. The reductions are collective."""

    def __init__(self, comm: Communicator, labels: np.ndarray, number: int) -> None:
        self._comm = comm
        self.labels = labels
        self.number = number
        self._order = np.argsort(labels, kind="stable")[np.count_nonzero(labels < 0) :]
        self._present, self._starts = np.unique(labels[self._order], return_index=True)

    def least(self, numbers: np.ndarray) -> np.ndarray:
        own = np.full(self.number, np.inf)
        if len(self._order):
            own[self._present] = np.minimum.reduceat(numbers[self._order], self._starts)
        return self._comm.concatenate(own).reshape(self._comm.size, -1).min(axis=0)

    def greatest(self, numbers: np.ndarray) -> np.ndarray:
        return -self.least(-numbers)

    def all(self, mask: np.ndarray) -> np.ndarray:
        return self.least(1.0 * mask) > 0

    def at_states(self, numbers: np.ndarray, elsewhere: np.ndarray | float = 0.0) -> np.ndarray:
        return np.where(self.labels < 0, elsewhere, numbers[self.labels])
