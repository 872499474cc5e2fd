"""Calling a user's function on an *open mesh*, in which every axis has a dimension of its own, as ``np.ix_`` makes it.

A formula then costs only as much as the axes that it uses, and the shape of its result shows which those are.
Users write their functions for flat blocks of pairs. So a mesh is only ever an attempt: whatever goes wrong on it,
even at a pair that is unavailable, is no fault of theirs, and means that the flat calls are made after all.
"""

import itertools
import math
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ipi_petsc.model.spaces.space import widened
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.pickling import HoldsFunctions

Box = tuple[slice, ...]  # a run of positions on each dimension
Dimensions = frozenset[int]

_MOST_DIMENSIONS = 30  # NumPy 1 allows 32, and a function for probabilities adds some
_MOST_BOXES = 1 << 17
_BETWEEN = 0.618, 0.271  # shares of the states, which are unlikely to be at the middle or the end of any axis
MOST_KEPT_IF_UNSTORED = 1 << 22  # entries of the tables that are made on a mesh
FEWEST_OUTCOMES = 1 << 15  # on fewer, the attempt takes about as long as the flat calls


class NotOnMesh(Exception):
    """The function does not work on a mesh as it does on flat blocks."""


@contextmanager
def attempt() -> Iterator[None]:
    """It turns any failure into ``NotOnMesh``, and hides warnings."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        raise NotOnMesh from error


class Mesh(HoldsFunctions):
    """Its dimensions are the states' axes, then the actions', then the shocks."""

    def __init__(self, spec: Spec, shock_values: Sequence[np.ndarray], shock_point: Callable[..., Any] | None) -> None:
        """Without ``shock_point``, functions get only a state and an action."""
        assert spec.state_space is not None
        choices = spec.action_space
        action_axes = list(choices.values()) if choices else [np.arange(spec.n_actions)]
        self._axes = [widened(axis) for axis in (*spec.state_space.values(), *action_axes, *shock_values)]
        self._state_point = spec.state_point_maker()
        self._action_point = choices.point_maker() if choices else lambda number: number
        self._shock_point = shock_point
        self.shape = tuple(map(len, self._axes))
        self.n_state_axes = len(spec.state_space)
        self.n_pair_axes = self.n_state_axes + len(action_axes)

    @staticmethod
    def suits(spec: Spec, shock_shape: Sequence[int] = ()) -> bool:
        spaces = [space for space in (spec.state_space, spec.action_space) if space]
        if not spec.state_space or any(space.cells is not None for space in spaces):
            return False
        n_outcomes = spec.state_space.size * spec.n_actions * math.prod(shock_shape)
        return n_outcomes >= FEWEST_OUTCOMES and sum(map(len, spaces)) + len(shock_shape) <= _MOST_DIMENSIONS

    def size_of(self, dimensions: Dimensions) -> int:
        return math.prod(self.shape[dimension] for dimension in dimensions)

    def of_pairs(self, dimensions: Dimensions) -> Dimensions:
        """Without the shocks."""
        return frozenset(dimension for dimension in dimensions if dimension < self.n_pair_axes)

    def table_shape(self, dimensions: Dimensions) -> tuple[int, ...]:
        """Of an array over the pairs that varies only along these."""
        return tuple(self.shape[axis] if axis in dimensions else 1 for axis in range(self.n_pair_axes))

    def points(self, box: Box, as_shock: Callable[[np.ndarray], Any] = np.asarray) -> tuple[Any, ...]:
        """The arguments of a function of (state, action, shock). They are copies, since it may write to them."""
        fields = self._fields(box, len(box))
        pair = self._pair_of(fields)
        return (*pair, self._shock_point(*map(as_shock, fields[self.n_pair_axes :]))) if self._shock_point else pair

    def pair_points(self, box: Box) -> tuple[Any, Any]:
        """Those of a function for probabilities, with a last dimension for the shock's values."""
        return self._pair_of(self._fields(box[: self.n_pair_axes], self.n_pair_axes + 1))

    def _fields(self, box: Box, ndim: int) -> list[np.ndarray]:
        return [
            self._axes[place][run].copy().reshape((1,) * place + (-1,) + (1,) * (ndim - place - 1))
            for place, run in enumerate(box)
        ]

    def _pair_of(self, fields: list[np.ndarray]) -> tuple[Any, Any]:
        state = self._state_point(*fields[: self.n_state_axes])
        return state, self._action_point(*fields[self.n_state_axes : self.n_pair_axes])

    def corner(self) -> Box:
        """Two points on each axis of the pairs, which is enough to see what depends on it, and all of each shock's."""
        return tuple(
            slice(0, min(size, 2) if axis < self.n_pair_axes else size) for axis, size in enumerate(self.shape)
        )

    def cover(self, arrays: Sequence[Dimensions], most: int) -> list[Box]:
        """Boxes that together hold every outcome. In each, arrays over these dimensions have about ``most`` entries."""
        lengths = list(self.shape)
        for dimensions in sorted(arrays, key=self.size_of, reverse=True):
            for axis in sorted(self.of_pairs(dimensions)):
                others = math.prod(lengths[other] for other in dimensions if other != axis)
                lengths[axis] = min(lengths[axis], max(most // others, 1))
        runs = [
            [slice(first, min(first + length, size)) for first in range(0, size, length)]
            for size, length in zip(self.shape, lengths, strict=True)
        ]
        if math.prod(map(len, runs)) > _MOST_BOXES:
            raise NotOnMesh
        return list(itertools.product(*runs))

    def around(self, state: int, most: int) -> tuple[Box, tuple[int, ...]]:
        """A box of at ``most`` so many states, like those of a run, that has this one; and its position there."""
        box = [slice(0, size) for size in self.shape]
        position = list(map(int, np.unravel_index(state, self.shape[: self.n_state_axes])))
        for axis in reversed(range(self.n_state_axes)):
            length = min(self.shape[axis], most)
            most //= length
            first = min(max(position[axis] - length // 2, 0), self.shape[axis] - length)
            box[axis] = slice(first, first + length)
            position[axis] -= first
        return tuple(box), tuple(position)

    def boxes_of_run(self, states: range, most: int) -> Iterator[Box]:
        """The fewest that hold all the outcomes of these states, in order. Each has at ``most`` so many states."""
        shape = self.shape[: self.n_state_axes]
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        first = states.start
        while first < states.stop:
            room = min(states.stop - first, most)
            axis = next(axis for axis, step in enumerate(strides) if first % step == 0 and step <= room)
            position = [first // step % size for step, size in zip(strides, shape, strict=True)]
            count = min(room // strides[axis], shape[axis] - position[axis])
            fixed = [slice(place, place + 1) for place in position[:axis]]
            whole = [slice(0, size) for size in self.shape[axis + 1 :]]
            yield (*fixed, slice(position[axis], position[axis] + count), *whole)
            first += count * strides[axis]


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(run.stop - run.start for run in box)


def dimensions_of(array: np.ndarray) -> Dimensions:
    return frozenset(axis for axis, size in enumerate(array.shape) if size > 1)


def part_of(box: Box, dimensions: Dimensions, ndim: int) -> Box:
    """Where a box lies in an array of ``ndim`` dimensions that varies only along these."""
    return tuple(box[axis] if axis in dimensions else slice(0, 1) for axis in range(ndim))


def sampled_states(n: int) -> list[int]:
    """Where a mesh is compared with flat calls. Formulas most often change at the first and the last."""
    return list(dict.fromkeys([n - 1, *(int(share * n) for share in _BETWEEN), 0]))


def whole_and_alone(actions: np.ndarray, available: np.ndarray, turn: int) -> list[np.ndarray]:
    """The actions of each flat call in a sampled state. In some, the first or last available one comes alone."""
    alone = {1: available[:1], 2: available[-1:]}.get(turn, available[:0])
    return [chosen for chosen in (actions, alone) if len(chosen)]


class Dependence:
    """It confirms, box by box, that some arrays depend on no other dimensions than they seemed to.

    A function may branch on its whole input. So the shapes are checked in every box, and where two boxes differ only
    along the other dimensions, the arrays must be equal.
    """

    def __init__(self, dimensions: Dimensions, boxes: list[Box]) -> None:
        self._dimensions = dimensions
        self._repeats = len({self._key(box) for box in boxes}) < len(boxes)
        self._seen: dict[tuple[int, ...], int] = {}

    def _key(self, box: Box) -> tuple[int, ...]:
        return tuple(box[axis].start for axis in self._dimensions)

    def is_new(self, box: Box, arrays: Sequence[np.ndarray]) -> bool:
        """Whether no earlier box had this part of the arrays."""
        if not all(dimensions_of(array) <= self._dimensions for array in arrays):
            raise NotOnMesh
        if not self._repeats:
            return True
        code = 0
        for array in arrays:
            code = zlib.crc32(array.tobytes(), zlib.crc32(repr((array.shape, array.dtype.str)).encode(), code))
        is_new = self._key(box) not in self._seen
        if self._seen.setdefault(self._key(box), code) != code:
            raise NotOnMesh
        return is_new
