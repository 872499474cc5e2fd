"""Finding the states at the points that a user's function returns, many at a time."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.errors import ModelError, OptionError
from ipi_petsc.kernels.outcomes import STRAY, locate
from ipi_petsc.model.linalg.dense import as_stored
from ipi_petsc.model.spaces.points import in_order_of_axes
from ipi_petsc.model.spaces.space import StateSpace, roundings_of, without_objects

_TABLE_PER_POINT = 16


class Located(NamedTuple):
    """The arrays that ``kernels.outcomes.locate`` fills."""

    cells: np.ndarray  # states, negative for a stray; with interpolation, the lowest corner
    steps: np.ndarray
    shares: np.ndarray


class _Axis:
    def __init__(self, name: str, points: np.ndarray, stride: int, interpolate: bool) -> None:
        order = np.argsort(points, kind="stable")
        self._name = name
        self._has_names = points.dtype.kind == "U"
        self._points: np.ndarray = points[order] if self._has_names else points[order].astype(np.float64)
        self._offsets = order * stride
        self._length = len(points)
        self._interpolates = interpolate and points.dtype.kind in "iuf"
        self._roundings = np.zeros(0) if self._has_names else roundings_of(points[order], np.arange(len(points)))
        if len(points) == 1 and not self._has_names:  # the kernel needs a gap
            self._points = np.append(self._points, self._points + max(1.0, abs(self._points[0])))
            self._roundings = self._roundings.repeat(2)
            self._offsets = np.array([0, 0 if self._interpolates else STRAY])
        self._table = None  # the offset of each whole number from below the axis to above it
        if (
            points.dtype.kind == "i"
            and not self._interpolates
            and np.ptp(self._points) < _TABLE_PER_POINT * len(points)
        ):
            self._below = int(points.min()) - 1
            self._table = np.full(int(points.max()) - self._below + 2, STRAY)
            self._table[points.astype(np.int64) - self._below] = np.arange(len(points)) * stride

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The pickles of earlier releases lack ``_roundings``."""
        vars(self).update(state)
        if "_roundings" not in state and not self._has_names:
            self._roundings = roundings_of(self._points, np.arange(len(self._points)))

    def locate(self, given: np.ndarray) -> Located:
        """The arrays have the shape of ``given``, but the last two are empty unless this axis is interpolated."""
        if given.dtype.kind not in ("U" if self._has_names else "biuf"):
            raise ModelError(f"its {self._name} must be {'names' if self._has_names else 'numbers'}, not {given.dtype}")
        if self._table is not None and given.dtype == np.int64:
            return Located(self._table.take(given - self._below, mode="clip"), np.empty(0, np.int64), np.empty(0))
        shape = given.shape if self._interpolates else (0,)
        found = Located(np.empty(given.shape, np.int64), np.empty(shape, np.int64), np.empty(shape))
        if self._has_names:
            places = np.searchsorted(self._points, given).clip(max=len(self._points) - 1)
            found.cells[...] = np.where(self._points[places] == given, self._offsets[places], STRAY)
        else:
            numbers = as_stored(given, np.float64).reshape(-1)
            locate(self._points, self._roundings, self._offsets, numbers, *(array.reshape(-1) for array in found))
        return found

    def beyond_ends(self, given: np.ndarray) -> dict[str, np.ndarray]:
        """For each end, by its description, a mask of the numbers that interpolation holds there."""
        if not self._interpolates:
            return {}
        first = self._points[0]
        last = self._points[self._length - 1]
        return {
            f"the lower end of the axis {self._name!r} ({first:.6g})": given < first - self._roundings[0],
            f"the upper end of the axis {self._name!r} ({last:.6g})": given > last + self._roundings[-1],
        }


class Grid:
    """With ``interpolate``, a point is shared among the corners around it, on every axis of numbers."""

    def __init__(self, space: StateSpace, interpolate: bool = False) -> None:
        if space.cells is not None:
            raise ModelError("state_space must be a whole product of axes, and this one has only the reachable part")
        self._space = space
        self._axes = [
            _Axis(name, points, math.prod(space.shape[place + 1 :]), interpolate)
            for place, (name, points) in enumerate(space.items())
        ]

    def coordinates_in(self, returned: Any, shape: tuple[int, ...]) -> list[np.ndarray]:
        """From a tuple, a dict by axis or, with one axis, the bare coordinate. Each must broadcast to ``shape``."""
        axes = list(self._space)
        returned = in_order_of_axes(self._space, returned)
        is_stack = isinstance(returned, np.ndarray) and returned.ndim == len(shape) + 1
        parts = list(returned) if isinstance(returned, tuple | list) or is_stack else [returned]
        if len(parts) != len(axes):
            raise ModelError(f"it must return a point, with a coordinate on each of the axes ({', '.join(axes)})")
        return [
            without_objects(broadcastable(part, shape, f"its {axis}")) for axis, part in zip(axes, parts, strict=True)
        ]

    def locate(self, coordinates: list[np.ndarray], shape: tuple[int, ...]) -> Located:
        """Each axis is searched before it is broadcast. ``steps`` and ``shares`` get a row for each that needs one."""
        by_axis = [axis.locate(given) for axis, given in zip(self._axes, coordinates, strict=True)]
        cells = functools.reduce(np.add, sorted((found.cells for found in by_axis), key=np.size))
        between = [found for found in by_axis if found.shares.any()]
        if len(between) == 1:  # which seldom needs a copy
            steps = filled(between[0].steps, shape, np.int64)
            shares = filled(between[0].shares, shape, np.float64)
        else:
            steps = np.empty((len(between), *shape), np.int64)
            shares = np.empty((len(between), *shape))
            for row, found in enumerate(between):
                steps[row] = found.steps
                shares[row] = found.shares
        flat = len(between), math.prod(shape)
        return Located(filled(cells, shape, np.int64), steps.reshape(flat), shares.reshape(flat))

    def corners(self, coordinates: list[np.ndarray], what: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The states around each of these points, along a new first axis, and their weights.

        A point beyond an end is held there, unless it has a name ``what`` by which to refuse it.
        """
        shape = np.broadcast_shapes(*(given.shape for given in coordinates))
        try:
            cells, steps, shares = self.locate(coordinates, shape)
            if cells.min(initial=0) < 0:
                raise ModelError(self.complaint(coordinates, shape, np.unravel_index(np.argmax(cells < 0), shape)))  # type: ignore[arg-type]
            for end, is_beyond in self.beyond_ends(coordinates).items() if what else ():
                if is_beyond.any():
                    raise ModelError(f"a point lies beyond {end}")
        except ModelError as error:
            raise (OptionError(f"{what}: {error}") if what else error) from None
        states, weights = cells.reshape(1, -1), np.ones((1, cells.size))
        for step, share in zip(steps, shares, strict=True):
            states = np.concatenate([states, states + np.where(share > 0, step, 0)])
            weights = np.concatenate([weights * (1 - share), weights * share])
        return states.reshape(-1, *shape), weights.reshape(-1, *shape)

    def nearest(self, coordinates: list[np.ndarray]) -> np.ndarray:
        """The state at the corner that has most weight."""
        states, weights = self.corners(coordinates)
        return np.take_along_axis(states, weights.argmax(axis=0)[None], axis=0)[0]

    def beyond_ends(self, coordinates: list[np.ndarray]) -> dict[str, np.ndarray]:
        by_axis = (axis.beyond_ends(given) for axis, given in zip(self._axes, coordinates, strict=True))
        return {end: is_held for ends in by_axis for end, is_held in ends.items()}

    def complaint(self, coordinates: list[np.ndarray], shape: tuple[int, ...], place: tuple[int, ...]) -> str:
        """Why the point at this place is a stray."""
        for name, axis, given in zip(self._space, self._axes, coordinates, strict=True):
            coordinate = np.broadcast_to(given, shape)[place]
            if axis.locate(np.array([coordinate])).cells[0] < 0:
                return self._space.not_a_point(name, coordinate.item())
        raise AssertionError("no axis has a stray")


def broadcastable(given: Any, shape: tuple[int, ...], what: str) -> np.ndarray:
    """With an axis for each of the shape's. NumPy would align a shorter one at the wrong end, without a word."""
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise ModelError(f"{what} is not an array ({error})") from None
    if array.ndim == 0:
        return array.reshape((1,) * len(shape))
    if array.ndim != len(shape) or any(size not in (1, full) for size, full in zip(array.shape, shape, strict=True)):
        raise ModelError(f"{what} has shape {array.shape}, but the arguments broadcast to {shape}")
    return array


def filled(array: np.ndarray, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    return as_stored(array if array.shape == shape else np.broadcast_to(array, shape), dtype)
