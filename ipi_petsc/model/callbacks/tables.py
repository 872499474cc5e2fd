"""Numbers for pairs that can be had faster than by a call with an entry for each pair."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from ipi_petsc.kernels.choices import pick_row_numbers
from ipi_petsc.kernels.meshes import add_up_tables
from ipi_petsc.model.linalg.csr import starts_of
from ipi_petsc.model.linalg.dense import as_stored


def even_runs(states: range, length: int) -> Iterator[range]:
    return (states[first : first + length] for first in range(0, len(states), length))


class ByRuns(ABC):
    """Payoffs that are quickest for all the actions of consecutive states."""

    @abstractmethod
    def __call__(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def of_run(self, states: range) -> np.ndarray:
        """With a row for each state."""

    def runs(self, states: range, most: int) -> Iterator[range]:
        """These states, in the runs of at ``most`` so many that suit it best."""
        return even_runs(states, most)


class ByBlocks(ABC):
    """Row numbers that are quickest for the pairs of a block."""

    @abstractmethod
    def __call__(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def fill(
        self, states: np.ndarray | range, pair_start: np.ndarray, actions: np.ndarray, n_rows: int, row_of: np.ndarray
    ) -> bool:
        """False if it could not, or if a number is out of range. A call then gives them, or says what is wrong."""


class PairTable(ByRuns, ByBlocks):
    """A user's array, of shape (n, m). It may be a broadcast view."""

    def __init__(self, numbers: np.ndarray) -> None:
        self.numbers = numbers

    def __call__(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.numbers[states, actions]

    def of_run(self, states: range) -> np.ndarray:
        return self.numbers[states.start : states.stop]

    def fill(
        self, states: np.ndarray | range, pair_start: np.ndarray, actions: np.ndarray, n_rows: int, row_of: np.ndarray
    ) -> bool:
        if not isinstance(states, range) or self.numbers.dtype.kind not in "iu":
            return False
        table = as_stored(self.of_run(states), np.int32 if self.numbers.dtype == np.int32 else np.int64)
        return pick_row_numbers(table, pair_start, actions, n_rows, row_of)

    def is_read_in_place(self, *dtypes: type) -> bool:
        """Whether a kernel for these types can take any part of it without a copy."""
        return self.numbers.dtype in dtypes and self.numbers.flags.carray


class SumOfTables:
    """Each table has a dimension for each axis of the states and of the actions, of length 1 if it does not vary."""

    def __init__(self, tables: Sequence[np.ndarray], shape: tuple[int, ...], n_state_axes: int) -> None:
        def varies_by_action(table: np.ndarray) -> bool:
            return max(table.shape[n_state_axes:]) > 1

        tables = sorted(tables, key=varies_by_action, reverse=True)
        n_varying = max(sum(map(varies_by_action, tables)), 1)
        strides = np.array([_strides_of(table.shape) for table in tables], np.int64)
        action_shape = shape[n_state_axes:]
        positions = np.indices(action_shape).reshape(len(action_shape), -1)
        self._entries = np.concatenate([table.ravel() for table in tables]) if len(tables) > 1 else tables[0].ravel()
        self._layout = (
            starts_of([table.size for table in tables])[:-1],
            np.array(shape[:n_state_axes], np.int64),
            np.ascontiguousarray(strides[:, :n_state_axes]),
            np.ascontiguousarray(strides[:n_varying, n_state_axes:] @ positions),
            n_varying,
        )

    def fill(self, states: np.ndarray | range, pair_start: np.ndarray, actions: np.ndarray, sums: np.ndarray) -> bool:
        """For the pairs of a block. Return whether no entry that they have is negative."""
        numbers = np.arange(states.start, states.stop) if isinstance(states, range) else as_stored(states, np.int64)
        return add_up_tables(self._entries, *self._layout, numbers, pair_start, as_stored(actions, np.int32), sums)

    def __call__(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        sums = np.empty(len(states), self._entries.dtype)
        firsts = np.flatnonzero(np.append(True, states[1:] != states[:-1]))
        self.fill(states[firsts], np.append(firsts, len(states)), actions, sums)
        return sums


def _strides_of(shape: tuple[int, ...]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) * (size > 1) for axis, size in enumerate(shape)]
