"""The order in which a monotone search visits a rank's states (Gordon and Qiu).

A *line* is the states that differ only along the promised axis. Its two ends are searched first. Then each level has
the states midway between those already searched, whose best actions bound theirs from both sides.
"""

from typing import NamedTuple

import numpy as np

from ipi_petsc.model.spaces.space import StateSpace
from ipi_petsc.model.spec import Spec


class Level(NamedTuple):
    """Own states, and for each the nearest searched one below and above it; or else the number of own states."""

    states: np.ndarray
    below: np.ndarray
    above: np.ndarray


class Bisection:
    def __init__(self, spec: Spec, owned: range, axis: str) -> None:
        self.spec = spec
        self.axis = axis
        self.first_state = owned.start
        self._n_own = len(owned)
        lines = lines_along(axis, spec.state_space, spec.n_live_states)
        is_own = (lines >= owned.start) & (lines < owned.stop)
        lengths = is_own.sum(axis=1)
        self._in_order = (lines[is_own] - owned.start).astype(np.int32)  # line after line
        self._lasts = np.cumsum(lengths)[lengths > 0] - 1
        self.levels = self._levels(self._lasts + 1 - lengths[lengths > 0], self._lasts, len(owned))
        ended = np.arange(len(self._in_order), len(owned), dtype=np.int32)  # they lie on no line
        if len(ended):
            self.levels.append(Level(ended, np.full_like(ended, len(owned)), np.full_like(ended, len(owned))))

    def _levels(self, low: np.ndarray, high: np.ndarray, nowhere: int) -> list[Level]:
        """``low`` and ``high`` are the places of the lines' ends in ``_in_order``."""
        at = self._in_order
        unbounded = np.full(len(low), nowhere, np.int32)
        has_two = high > low
        levels = [Level(at[low], unbounded, unbounded), Level(at[high[has_two]], at[low[has_two]], unbounded[has_two])]
        while (has_middle := high - low > 1).any():
            low = low[has_middle]
            high = high[has_middle]
            middle = (low + high) // 2
            levels.append(Level(at[middle], at[low], at[high]))
            low = np.column_stack([low, middle]).ravel()
            high = np.column_stack([middle, high]).ravel()
        return levels

    def lines_through(self, states: np.ndarray) -> np.ndarray:
        """A mask of the own states that lie on a line with one of these, which are among the first level's."""
        is_chosen = np.isin(self.levels[0].states, states)
        is_on_line = np.zeros(self._n_own, bool)
        is_on_line[self._in_order] = np.repeat(is_chosen, np.diff(self._lasts, prepend=-1))
        return is_on_line

    def running_greatest(self, actions: np.ndarray) -> np.ndarray:
        """For each own state, the greatest of these actions up to it on its line."""
        line_of = np.searchsorted(self._lasts, np.arange(len(self._in_order)))
        offsets = line_of * self.spec.n_actions
        greatest = actions.astype(np.int64)
        greatest[self._in_order] = np.maximum.accumulate(greatest[self._in_order] + offsets) - offsets
        return greatest

    def falls_somewhere(self, actions: np.ndarray) -> bool:
        falls = np.diff(actions[self._in_order]) < 0
        falls[self._lasts[:-1]] = False  # from one line to the next
        return bool(falls.any())


def lines_along(axis: str, space: StateSpace | None, size: int) -> np.ndarray:
    """A row of states, or of actions, for each line. Numbers rise along it, and names come in their given order."""
    points = np.arange(size, dtype=np.int32)
    if space is None or axis not in space:
        return points[None]
    lines = np.moveaxis(points.reshape(space.shape), list(space).index(axis), -1).reshape(-1, len(space[axis]))
    return lines if space[axis].dtype.kind == "U" else lines[:, np.argsort(space[axis], kind="stable")]
