"""The states that a figure shows: one or two axes, with the others fixed."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.answers.ticks import text_of
from ipi_petsc.errors import ModelError, OptionError
from ipi_petsc.model.spaces.space import StateSpace

_SLICES = 3


class Slice(NamedTuple):
    title: str
    axes: dict[str, np.ndarray]  # one or two, sorted if they are numbers
    states: np.ndarray  # at each of their points, or -1


def slices_of(space: StateSpace, at: Mapping[str, Any]) -> list[Slice]:
    """The two longest free axes are drawn. The next is cut at a few points, and any others in their middle."""
    for name in at:
        if name not in space or len(at) == len(space):
            raise OptionError(f"plot cannot fix {name!r}: the axes are {', '.join(space)}, and one must stay free")
    fixed = {name: _place_on(space, name, point) for name, point in at.items()}
    free = sorted((name for name in space if name not in fixed), key=lambda name: -len(space[name]))
    drawn = [name for name in space if name in free[:2]]
    fixed |= {name: len(space[name]) // 2 for name in free[3:]}
    cuts = [fixed]
    for name in free[2:3]:
        places = np.unique(np.linspace(0, len(space[name]) - 1, _SLICES).round().astype(int))
        cuts = [fixed | {name: place} for place in places]
    positions = dict(zip(space, space.positions(np.arange(space.size)), strict=True))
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
