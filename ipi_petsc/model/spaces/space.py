"""States or actions with names: axes whose product they are."""

import functools
import math
from collections import namedtuple
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.kernels.outcomes import NEAR
from ipi_petsc.model.spaces.labels import refuse_unordered
from ipi_petsc.runtime.memory import out_of_memory_explained, range_as_array

_RESULT_COLUMNS = ("action", "value", "gain", "runner_up", "loss", "probability")
_ROUNDINGS = 4  # by which a formula may miss a point
_STORED_PREFIXES = {"state": "", "action": "action_", "stage": "stage_"}


class StateSpace(Mapping[str, np.ndarray]):
    """The points of each axis, by its name. The states are their product, with the last axis running fastest.

    If only some of its cells are states, ``cells`` has each state's place in the product. ``look`` is for the gallery:
    "plain_files" keeps the axes out of result files, and the rest are hints for plots, such as "actions" and "walls".
    A model's ``action_space`` is one too, with the ``kind`` "action", and so are its ``stages``.
    """

    kind = "state"  # for pickles of earlier releases

    def __init__(
        self, axes: Any, cells: np.ndarray | None = None, look: Mapping[str, Any] | None = None, kind: str = "state"
    ) -> None:
        if not isinstance(axes, Mapping) or not axes:
            raise ModelError(f"{kind}_space must be a dict from the name of each axis to its points, not {axes!r:.60}")
        self.kind = kind
        with out_of_memory_explained():
            self._axes = {_checked_name(name, kind): _checked_points(name, points) for name, points in axes.items()}
            self._orders = {name: np.argsort(points, kind="stable") for name, points in self._axes.items()}
        self.cells = cells
        self.look = dict(look or {})
        self.shape = tuple(map(len, self._axes.values()))
        self.size = math.prod(self.shape) if cells is None else len(cells)

    @classmethod
    def of(cls, given: Any, kind: str = "state") -> "StateSpace | None":
        is_ready = given is None or (isinstance(given, StateSpace) and given.kind == kind)
        return given if is_ready else cls(given, kind=kind)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._axes[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._axes)

    def __len__(self) -> int:
        return len(self._axes)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Mapping)
            and list(self) == list(other)
            and all(np.array_equal(self[name], other[name]) for name in self)
        )

    def has_order_of(self, other: "StateSpace") -> bool:
        return self == other and np.array_equal(self.cells, other.cells)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return " x ".join(f"{name} ({len(points):,})" for name, points in self.items())

    def positions(self, states: Any) -> tuple[np.ndarray, ...]:
        """Of these states along each axis."""
        return np.unravel_index(states if self.cells is None else self.cells[states], self.shape)

    def coordinates(self, states: Any) -> dict[str, np.ndarray]:
        """The points of some states.

        Parameters
        ----------
        states : int or array_like of int
            Their numbers.

        Returns
        -------
        dict
            From the name of each axis to the states' coordinates on it.

        Examples
        --------
        >>> ipi.gallery.tandem(10).state_space.coordinates([3, 25])
        {'first_queue': array([0, 2]), 'second_queue': array([3, 5])}
        """
        return {name: self[name][at] for name, at in zip(self, self.positions(states), strict=True)}

    def index(self, *coordinates: Any) -> np.ndarray:
        """The numbers of the states at some points.

        Parameters
        ----------
        *coordinates : array_like
            One for each axis, in their order. They are broadcast against each other.

        Returns
        -------
        ndarray of int

        Examples
        --------
        >>> ipi.gallery.tandem(10).state_space.index([0, 2], 5)
        array([ 5, 25])
        """
        if len(coordinates) != len(self):
            raise ModelError(f"a point has one coordinate for each of {', '.join(self)}, not {len(coordinates)}")
        places = [self._place(name, np.asarray(given)) for name, given in zip(self, coordinates, strict=True)]
        cells = np.ravel_multi_index(tuple(np.broadcast_arrays(*places)), self.shape)
        if self.cells is None:
            return np.asarray(cells)
        order = np.argsort(self.cells)
        states = order[np.searchsorted(self.cells, cells, sorter=order).clip(max=self.size - 1)]
        if (self.cells[states] != cells).any():
            raise ModelError(f"no reachable {self.kind} lies at {coordinates!r:.80}")
        return np.asarray(states)

    def _place(self, name: str, given: np.ndarray) -> np.ndarray:
        order = self._orders[name]
        points = self[name][order]
        if not given.size:
            return np.zeros(given.shape, np.int64)
        given = without_objects(given)
        if given.dtype.kind == "O" or (points.dtype.kind == "U") != (given.dtype.kind == "U"):
            raise ModelError(self.not_a_point(name, given.ravel().tolist()[0]))
        if points.dtype.kind == "U":
            place = np.searchsorted(points, given).clip(max=len(points) - 1)
            fits = points[place] == given
        else:
            numbers = points.astype(np.float64)
            place = np.searchsorted(numbers[:-1] / 2 + numbers[1:] / 2, given)
            fits = np.abs(numbers[place] - given) <= roundings_of(points, place)
        for stray in given[~fits][:1].tolist():
            raise ModelError(self.not_a_point(name, stray))
        return order[place]

    def not_a_point(self, name: str, stray: Any) -> str:
        return f"{stray!r} is not a point of the axis {name!r} ({_glimpse(self[name][self._orders[name]])})"

    def describe(self, state: int) -> str:
        return ", ".join(f"{name}={point.item()!r}" for name, point in self.coordinates(state).items())

    def point_maker(self) -> Any:
        """What hands coordinates to a callback: as a named tuple, or bare if there is one axis."""
        return point_maker(self.kind.title(), list(self))

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The facts and the arrays for one of our files."""
        prefix = _STORED_PREFIXES[self.kind]
        arrays = {f"{prefix}axis_{number}": points for number, points in enumerate(self.values())}
        arrays |= {} if self.cells is None else {f"{prefix}cells": self.cells}
        look = {key: np.asarray(item).tolist() for key, item in self.look.items()}
        return {f"{prefix}axes": list(self), f"{prefix}look": look}, arrays

    @classmethod
    def restored(cls, facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray], kind: str) -> "StateSpace | None":
        prefix = _STORED_PREFIXES[kind]
        if not facts.get(f"{prefix}axes"):
            return None
        axes = {name: arrays[f"{prefix}axis_{number}"] for number, name in enumerate(facts[f"{prefix}axes"])}
        space = cls(axes, arrays.get(f"{prefix}cells"), facts[f"{prefix}look"], kind)
        if space.cells is not None:
            np.unravel_index(space.cells, space.shape)  # raises if they do not fit
        return space


def roundings_of(points: np.ndarray, places: np.ndarray) -> np.ndarray:
    """How far a number may be from the points at these places of a sorted axis, and still be taken for them.

    That depends on the precision of the axis, and is always far less than the way to the nearer neighbour.
    """
    last = len(points) - 1
    epsilon = float(np.finfo(points.dtype if points.dtype.kind == "f" else np.float64).eps)
    below, at, above = (points[np.clip(places + step, 0, last)].astype(np.float64) for step in (-1, 0, 1))
    gaps = np.minimum(np.where(places > 0, at - below, np.inf), np.where(places < last, above - at, np.inf))
    gaps = gaps if last else np.maximum(np.abs(at), 1.0)
    own = np.minimum(_ROUNDINGS * epsilon * np.abs(at), gaps / 4)
    # A point near 0 may be the difference of two that are far from it.
    largest = max(abs(float(points[0])), abs(float(points[-1])))
    inherited = np.minimum(_ROUNDINGS * epsilon * largest, 1e-4 * gaps)
    return np.maximum(np.maximum(own, inherited), NEAR * gaps)


def widened(numbers: np.ndarray) -> np.ndarray:
    """For a user's formula, in which a small or unsigned type would overflow or lose digits without a word."""
    if numbers.dtype.kind == "f" or (numbers.dtype == np.uint64 and numbers.max(initial=0) >= 2**63):
        return numbers.astype(np.float64, copy=False)
    return numbers.astype(np.int64, copy=False) if numbers.dtype.kind in "iu" else numbers


def without_objects(array: np.ndarray) -> np.ndarray:
    """Names or numbers that came as objects, as pandas has them, in NumPy's own type."""
    if array.dtype.kind not in "OT":
        return array
    items = array.ravel().tolist()
    kinds = set(map(type, items))
    if all(issubclass(kind, str) for kind in kinds) or all(issubclass(kind, Real | np.bool_) for kind in kinds):
        return np.array(items).reshape(array.shape)
    return array


def point_maker(title: str, axes: list[str]) -> Any:
    return _point_class(title, tuple(axes)) if len(axes) != 1 else lambda point: point


@functools.lru_cache(64)  # a build asks for the same one several times, and making it is slow
def _point_class(title: str, axes: tuple[str, ...]) -> Any:
    return namedtuple(title, axes, rename=True)  # type: ignore[misc]


def _checked_name(name: Any, kind: str) -> str:
    taken = _RESULT_COLUMNS if kind == "state" else ("state", *_RESULT_COLUMNS)
    if not isinstance(name, str) or not name or name in taken:
        keyword = "stages" if kind == "stage" else f"{kind}_space"
        raise ModelError(
            f"an axis of {keyword} cannot be called {name!r}: its name is text, and none of {', '.join(taken)}"
        )
    return name


def _checked_points(name: Any, given: Any) -> np.ndarray:
    if isinstance(given, int | np.integer) and not isinstance(given, bool):
        given = range(given) if given > 0 else given
    refuse_unordered(given, f"the axis {name!r}")
    if isinstance(given, range):
        given = range_as_array(given, f"the axis {name!r}")
    points = without_objects(np.array(given if _is_flat(given) else None))
    if points.ndim != 1 or not len(points) or points.dtype.kind not in "biufU":
        raise ModelError(f"the axis {name!r} must be a count, or a sequence of numbers or of names, not {given!r:.60}")
    if points.dtype.kind == "f" and not np.isfinite(points).all():
        raise ModelError(f"point {np.flatnonzero(~np.isfinite(points))[0]} of the axis {name!r} is not finite")
    ordered = np.sort(points)
    for twice in ordered[1:][ordered[1:] == ordered[:-1]][:1].tolist():
        raise ModelError(f"the axis {name!r} has the point {twice!r} more than once")
    points.flags.writeable = False
    return points


def _is_flat(given: Any) -> bool:
    """NumPy would turn numbers among names into text, and refuse ragged lists in words of its own."""
    if not isinstance(given, list | tuple):
        return True
    return all(map(np.isscalar, given)) and len({isinstance(point, str) for point in given}) == 1


def _glimpse(points: np.ndarray) -> str:
    shown = list(map(repr, points[[0, 1, 2, -1]].tolist() if len(points) > 4 else points.tolist()))
    return ", ".join([*shown[:3], "...", shown[3]] if len(points) > 4 else shown)
