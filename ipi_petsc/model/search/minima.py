"""The least of a function within windows of the actions, or of one line of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ipi_petsc.kernels.windows import end_of_block, least_of_states, list_windows
from ipi_petsc.model.storage.computed import BLOCK_PAIRS
from ipi_petsc.model.storage.store import PairFunction, PairList, PairStore, Windows


class ActionLine(NamedTuple):
    """Actions that differ only along one of their axes, or else all. A *position* is a place on the line."""

    length: int
    actions: np.ndarray | None = None  # by position; None for all, in the order of their numbers
    positions: np.ndarray | None = None  # by action, each on its own line
    is_run: bool = False  # whether the actions' numbers follow each other

    def actions_at(self, positions: np.ndarray) -> np.ndarray:
        return positions if self.actions is None else self.actions[positions].astype(np.int64)

    def positions_of(self, actions: np.ndarray) -> np.ndarray:
        return actions if self.positions is None else self.positions[actions]


class Minima:
    """It collects each own state's ``least`` number within a window of positions, and the first ``best`` one there.

    A state that has no action on the line gets infinity, at position -1.
    """

    def __init__(self, pairs: PairStore, line: ActionLine, function: PairFunction) -> None:
        self._pairs = pairs
        self._line = line
        self._function = function
        self.best = np.full(pairs.n_states, -1)
        self.least = np.full(pairs.n_states, np.inf)

    def within(self, windows: Windows) -> Iterator[tuple[PairList, np.ndarray]]:
        """Yield each block, with positions as its actions, and its numbers.

        A state that has no action in its window is searched again, along the whole line.
        """
        first = 0
        while first < len(windows.states):
            part = windows.only(slice(first, end_of_block(windows.low, windows.high, first, BLOCK_PAIRS)))
            block, numbers = self._block(part)
            n_idle = least_of_states(block.pair_start, block.actions, numbers, block.states, self.best, self.least)
            yield block, numbers
            if n_idle:
                is_idle = (block.pair_counts() == 0) & (part.high - part.low < self._line.length - 1)
                yield from self.within(Windows.whole(part.states[is_idle], self._line.length))
            first += len(part.states)

    def _block(self, windows: Windows) -> tuple[PairList, np.ndarray]:
        if self._line.actions is None:
            block = self._pairs.window(windows)
            return block, self._function(block)
        if self._line.is_run:
            first = int(self._line.actions[0])
            block = self._pairs.window(Windows(windows.states, windows.low + first, windows.high + first))
            by_position = block.pair_start, block.actions - np.int32(first), block.costs
            return PairList(*by_position, block.rows, block.offset, windows.states), self._function(block)
        starts, states, positions = list_windows(*windows, 0)
        block = self._pairs.window(Windows.single(states, self._line.actions_at(positions)))
        by_position = block.pair_start[starts], self._line.positions_of(block.actions), block.costs
        return PairList(*by_position, block.rows, block.offset, windows.states), self._function(block)
