"""The states that a figure shows: one or two axes, with the others fixed."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.answers.ticks import text_of
from ipi_petsc.errors import ModelError, OptionError
from ipi_petsc.model.spaces.space import StateSpace

_SLICES = 3
_VARIED = 0.2  # of the most varied cut, below which one is not worth showing


class Slice(NamedTuple):
    title: str
    axes: dict[str, np.ndarray]  # one or two, sorted if they are numbers
    states: np.ndarray  # at each of their points, or -1


def slices_of(space: StateSpace, at: Mapping[str, Any], policy: np.ndarray, leading: str | None) -> list[Slice]:
    """The two longest free axes are drawn, or the ``leading`` one and the longest. The others are cut."""
    for name in at:
        if name not in space or len(at) == len(space):
            raise OptionError(f"plot cannot fix {name!r}: the axes are {', '.join(space)}, and one must stay free")
    fixed = {name: _place_on(space, name, point) for name, point in at.items()}
    free = sorted((name for name in space if name not in fixed), key=lambda name: (name != leading, -len(space[name])))
    drawn = [name for name in space if name in free[:2]]
    positions = dict(zip(space, space.positions(np.arange(space.size)), strict=True))
    cuts = [fixed]
    if free[2:]:
        is_shown = np.all([np.ones(space.size, bool), *(positions[name] == fixed[name] for name in fixed)], axis=0)
        places = {name: positions[name][is_shown] for name in free[2:]}
        cuts = [fixed | cut for cut in _cuts(space, places, policy[: space.size][is_shown])]
    orders = [
        np.argsort(space[name]) if space[name].dtype.kind != "U" else np.arange(len(space[name])) for name in drawn
    ]
    slices = []
    for cut in cuts:
        inside = np.flatnonzero(np.all([np.ones(space.size, bool), *(positions[k] == cut[k] for k in cut)], axis=0))
        states = np.full([len(space[name]) for name in drawn], -1)
        states[tuple(positions[name][inside] for name in drawn)] = inside
        title = ", ".join(f"{name} = {text_of(space[name][place].item())}" for name, place in cut.items())
        axes = {name: space[name][order] for name, order in zip(drawn, orders, strict=True)}
        slices.append(Slice(title, axes, states[np.ix_(*orders)]))
    return slices


def _cuts(space: StateSpace, positions: dict[str, np.ndarray], actions: np.ndarray) -> list[dict[str, int]]:
    """A few along the first of these axes, and one on the others, where the policy varies.

    That is measured by the states in a cut that do not take its commonest action.
    """
    first, *others = positions
    shape = [len(space[name]) for name in positions]
    width = int(actions.max(initial=0)) + 1
    keys, counts = np.unique(
        np.ravel_multi_index(tuple(positions.values()), shape) * width + actions, return_counts=True
    )
    commonest = np.zeros(math.prod(shape))
    np.maximum.at(commonest, keys // width, counts)
    variety = (np.bincount(keys // width, counts, len(commonest)) - commonest).reshape(shape[0], -1)
    totals = variety.sum(axis=0)
    middle = np.ravel_multi_index([size // 2 for size in shape[1:]], shape[1:]) if others else 0
    best = int(middle if totals[middle] == totals.max() else totals.argmax())
    on_others = dict(zip(others, map(int, np.unravel_index(best, shape[1:]) if others else ()), strict=True))
    varied = (
        np.flatnonzero(variety[:, best] >= _VARIED * variety[:, best].max()) if shape[0] > _SLICES else range(shape[0])
    )
    chosen = np.unique(np.linspace(0, len(varied) - 1, _SLICES).round().astype(int))
    return [on_others | {first: int(varied[place])} for place in chosen]


def _place_on(space: StateSpace, name: str, point: Any) -> int:
    """Nobody can type the points of a computed axis. The panel's title says which one was taken."""
    points = space[name]
    if points.dtype.kind == "f" and len(points) > 1 and isinstance(point, numbers.Real):
        ordered = np.sort(points)
        if 1.5 * ordered[0] - 0.5 * ordered[1] <= point <= 1.5 * ordered[-1] - 0.5 * ordered[-2]:
            return int(np.abs(points - float(point)).argmin())
    try:
        return int(StateSpace({name: points}).index(point))
    except ModelError as error:
        raise OptionError(str(error)) from None
