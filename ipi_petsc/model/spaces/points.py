"""Points of a state space, in the forms that users give them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError, warn_of_input
from ipi_petsc.model.spaces.labels import UNKNOWN, as_python, from_text, listed, refuse_unordered
from ipi_petsc.model.spaces.space import StateSpace

Point = tuple[Any, ...]  # a coordinate for each axis


def in_order_of_axes(space: StateSpace, point: Any) -> Any:
    """What a function returned as a point. Coordinates that have names go by those, and come back as a tuple."""
    if type(point) is tuple:
        return point
    refuse_unordered(point, "the coordinates of a point")
    axes = list(space)
    fields = getattr(point, "_fields", None)
    if fields is not None:
        if set(fields) == set(axes):
            return tuple(getattr(point, axis) for axis in axes)
        if not _is_misplaced(fields, axes):
            return tuple(point)
        names = fields
    elif isinstance(point, Mapping):
        names = list(point)
    elif getattr(getattr(point, "dtype", None), "names", None):
        names = point.dtype.names
    elif hasattr(point, "to_numpy") and hasattr(point, "keys") and any(axis in point.keys() for axis in axes):  # noqa: SIM118
        names = list(point.keys())  # a frame's columns, or the index of one of its rows
    else:
        return point
    if fields is not None or set(names) != set(axes):
        raise ModelError(
            f"it must return a point, with a coordinate on each of the axes ({', '.join(axes)}), "
            f"not one with {', '.join(map(str, names))}"
        )
    return tuple(point[axis] for axis in axes)


def _is_misplaced(fields: Sequence[str], axes: list[str]) -> bool:
    """Whether position would give a field that is named after one axis to another."""
    return any(field in axes and field != axis for field, axis in zip(fields, axes, strict=False))


def point_of(space: StateSpace, name: Any) -> Point | None:
    """From a tuple, a dict by axis, text such as "x=1,y=wet" or, with one axis, the bare coordinate."""
    if isinstance(name, str):
        name = _from_text(space, name)
    if set(getattr(name, "_fields", ())) == set(space):
        name = name._asdict()
    if _is_misplaced(getattr(name, "_fields", ()), list(space)):
        return None
    if isinstance(name, Mapping):
        return tuple(as_python(name[axis]) for axis in space) if set(name) == set(space) else None
    point = tuple(map(as_python, name)) if isinstance(name, tuple) else (as_python(name),)
    return point if len(point) == len(space) and all(map(np.isscalar, point)) else None


def coordinate_of(space: StateSpace, axis: str, text: str) -> Any:
    kind = space[axis].dtype.kind
    text = text.strip()
    if kind == "b":
        return {"true": True, "false": False}.get(text.lower(), from_text(text))
    return text if kind == "U" else from_text(text)


def written_by_axis(space: StateSpace, text: str) -> dict[str, str] | None:
    """The text of each coordinate in "x=1,y=2", whether or not a state lies there."""
    terms = [term.partition("=") for term in text.split(",")]
    if sorted(axis.strip() for axis, _, _ in terms) != sorted(space):
        return None
    return {axis.strip(): coordinate for axis, _, coordinate in terms}


def _from_text(space: StateSpace, text: str) -> Any:
    first = next(iter(space))
    if len(space) == 1 and space[first].dtype.kind == "U" and text in space[first]:
        return text
    if coordinates := written_by_axis(space, text):
        return {axis: coordinate_of(space, axis, coordinate) for axis, coordinate in coordinates.items()}
    return spelt if isinstance(spelt := from_text(text), tuple) else coordinate_of(space, first, text)


def states_at(space: StateSpace, points: Sequence[Point | None] | StateSpace) -> np.ndarray:
    """The states at these points, or at all those of another space. From the first that is none, all are unknown."""
    if isinstance(points, StateSpace):
        return states_at_columns(space, points.coordinates(np.arange(points.size)), points.size)
    states = np.full(len(points), UNKNOWN)
    known = 0
    step = len(points)
    while step:  # all at once, and only if that fails in ever smaller runs
        run: list[Any] = list(points[known : known + step])
        found = None if not run or None in run else _indexed(space, list(zip(*run, strict=True)))
        if found is None:
            step //= 2
        else:
            states[known : known + len(run)] = found
            known = known + len(run)
    return states


def states_at_columns(space: StateSpace, columns: Mapping[str, Any], length: int) -> np.ndarray:
    """From a column of coordinates for each axis. Unless each row is a state, all are unknown."""
    found = _indexed(space, [columns[axis] for axis in space]) if set(columns) == set(space) else None
    return np.full(length, UNKNOWN) if found is None else found


def states_of_rows(space: StateSpace, columns: Mapping[str, Any], n_rows: int, table: str) -> np.ndarray | None:
    """From a table's columns of coordinates, which should have ``n_rows`` points; or None, with a warning."""
    states = states_at_columns(space, columns, n_rows)
    if len(states) == n_rows and (states != UNKNOWN).all():
        return states
    warn_of_input(f"the columns {', '.join(space)} of {table} are not the model's points, and were not used")
    return None


def states_at_index(space: StateSpace, index: Any) -> np.ndarray:
    """From a pandas index. Levels that are not named after the axes come in their order."""
    if index.nlevels != len(space) or isinstance(next(iter(index), None), tuple) != (len(space) > 1):
        is_tuples = index.nlevels == 1 and isinstance(next(iter(index), None), tuple)
        return states_at(space, [point_of(space, name) if is_tuples else None for name in index])
    axes = index.names if set(index.names) == set(space) else list(space)
    columns = {axis: listed(index.get_level_values(level)) for level, axis in enumerate(axes)}
    return states_at_columns(space, columns, len(index))


def _indexed(space: StateSpace, columns: list[Any]) -> np.ndarray | None:
    try:
        return space.index(*columns)
    except (ModelError, TypeError, ValueError, OverflowError):
        return None
