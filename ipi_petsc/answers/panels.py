"""A solution's value and policy over the axes of its states: curves, heat maps, or slices of those."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.answers.fields import SolutionFields
from ipi_petsc.errors import ModelError, OptionError
from ipi_petsc.model.space import StateSpace

_MOST_TICKS, _MOST_NAMES = 20, 12
_MOST_POINTS = 20_000
_MOST_CURVES = 5  # a second axis with no more points than this is drawn as curves
_MOST_ARROWS = 40  # along a side
_SLICES = 3
_ARROWS = {"up": (0, 1), "right": (1, 0), "down": (0, -1), "left": (-1, 0)}


class Slice(NamedTuple):
    title: str
    axes: dict[str, np.ndarray]  # one or two, sorted if they are numbers
    states: np.ndarray  # at each of their points, or -1


def slices_of(solution: SolutionFields, at: Mapping[str, Any]) -> list[Slice]:
    """The two longest free axes are drawn. The next is cut at a few points, and any others in their middle."""
    space = solution.state_space or StateSpace({"state": len(solution.value)})
    fixed = {}
    for name, point in at.items():
        if name not in space or len(at) == len(space):
            raise OptionError(f"plot cannot fix {name!r}: the axes are {', '.join(space)}, and one must stay free")
        try:
            fixed[name] = int(StateSpace({name: space[name]}).index(point))
        except ModelError as error:
            raise OptionError(str(error)) from None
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
        title = ", ".join(f"{name} = {_text(space[name][place].item())}" for name, place in cut.items())
        axes = {name: space[name][order] for name, order in zip(drawn, orders, strict=True)}
        slices.append(Slice(title, axes, states[np.ix_(*orders)]))
    return slices


def draw(figure: Any, panels: np.ndarray, solution: SolutionFields, slices: Sequence[Slice]) -> None:
    """``panels`` has a row for each slice."""
    look = solution.state_space.look if solution.state_space else {}
    names = look.get("actions") or solution.action_labels
    value_title = "bias" if solution.gain is not None else "probability" if "reach" in solution.criterion else "value"
    for (value_panel, policy_panel), part in zip(panels, slices, strict=True):
        is_wall = np.isin(part.states, look.get("walls", ()))
        is_blank = (part.states < 0) | is_wall
        value = np.where(is_blank | ~np.isfinite(solution.value[part.states]), np.nan, solution.value[part.states])
        policy = np.where(is_blank, np.nan, solution.policy[part.states])
        if value.ndim == 2 and (min(value.shape) > _MOST_CURVES or max(value.shape) <= _MOST_TICKS):
            _heat_maps(figure, value_panel, policy_panel, part, value, policy, names, is_wall)
        elif "hygiene_levels" in look:
            _epidemic(value_panel, policy_panel, value, policy, look["hygiene_levels"])
        else:
            for panel, numbers in ((value_panel, value), (policy_panel, policy)):
                _curves(panel, part, numbers, solution, panel is policy_panel)
            _action_ticks(policy_panel.yaxis, names)
            policy_panel.set_ylabel(_text(look.get("action_title", "action")))
        for panel, title in ((value_panel, value_title), (policy_panel, look.get("action_title", "policy"))):
            panel.set_title(_text(f"{title} at {part.title}" if part.title else title), fontsize="medium")


def _curves(panel: Any, part: Slice, numbers: np.ndarray, solution: SolutionFields, is_policy: bool) -> None:
    (name, points), *others = sorted(part.axes.items(), key=lambda axis: -len(axis[1]))
    curves = numbers.reshape(len(numbers), -1) if name == next(iter(part.axes)) else numbers.T
    style: dict[str, Any] = {"marker": "." if len(points) < 60 else None}
    if solution.state_space is None or points.dtype.kind == "U":  # neighbours need not be alike
        style = {"linestyle": "", "marker": ".", "markersize": 8 if len(points) < 100 else 1}
    style |= {"rasterized": len(points) > _MOST_POINTS, "drawstyle": "steps-mid" if is_policy else "default"}
    lines = panel.plot(_along(panel.xaxis, name, points), curves, **style)
    if solution.state_space is None:
        name_ticks(panel.xaxis, solution.state_labels, rotation=45)
    for other, levels in others:
        panel.legend(lines, list(map(_text, levels.tolist())), title=_text(other), fontsize="small")


def _epidemic(value_panel: Any, policy_panel: Any, value: np.ndarray, policy: np.ndarray, hygiene_levels: int) -> None:
    infected, (distancing, hygiene) = np.arange(len(value))[::-1], np.divmod(policy, hygiene_levels)
    value_panel.plot(infected, value)
    policy_panel.plot(infected, hygiene, drawstyle="steps-mid", label="hygiene")
    policy_panel.plot(infected, distancing, drawstyle="steps-mid", linestyle="--", label="distancing")
    policy_panel.legend()
    policy_panel.set_ylabel("level")
    name_ticks(policy_panel.yaxis, None)
    for panel in (value_panel, policy_panel):
        # All that happens at a few infected would otherwise vanish in the axis.
        panel.set_xscale("symlog", linthresh=1, linscale=0.3)
        panel.set(xlabel="number infected", xlim=(0, infected[0]))


def _heat_maps(
    figure: Any,
    value_panel: Any,
    policy_panel: Any,
    part: Slice,
    value: np.ndarray,
    policy: np.ndarray,
    names: Sequence[Any] | None,
    is_wall: np.ndarray,
) -> None:
    from matplotlib import colormaps

    is_map = next(iter(part.axes)) == "row"  # drawn as it would be printed
    (x_name, x_points), (y_name, y_points) = list(part.axes.items())[:: -1 if is_map else 1]
    used = np.unique(policy[~np.isnan(policy)]).astype(int)
    is_few = 0 < len(used) <= _MOST_NAMES and (names is not None or len(used) <= _MOST_CURVES)
    for panel, numbers in ((value_panel, value), (policy_panel, policy)):
        style: dict[str, Any] = {"cmap": "viridis" if panel is value_panel else "plasma"}
        if panel is value_panel:
            style |= _without_outliers(numbers[~np.isnan(numbers)])
        elif is_few:
            numbers = np.where(np.isnan(numbers), np.nan, np.searchsorted(used, numbers))
            colours = colormaps["Set3" if is_map else "Spectral_r"].resampled(max(len(used), 2))
            style = {"cmap": colours, "vmin": -0.5, "vmax": len(used) - 0.5}
        x, y = _along(panel.xaxis, x_name, x_points), _along(panel.yaxis, y_name, y_points)
        panel.grid(False)
        mesh = panel.pcolormesh(x, y, numbers if is_map else numbers.T, shading="nearest", rasterized=True, **style)
        bar = figure.colorbar(mesh, ax=panel, extend=_extension(style) if panel is value_panel else "neither")
        if panel is policy_panel and is_few:
            bar.set_ticks(range(len(used)), labels=[_text(names[action] if names else action) for action in used])
        elif panel is policy_panel:
            _action_ticks(bar.ax.yaxis, names)
        if is_wall.any():
            panel.set_facecolor("black")
        if is_map:
            panel.invert_yaxis()
            panel.set_aspect("equal")
    if is_map and names and set(names) <= set(_ARROWS) and max(policy.shape) <= _MOST_ARROWS:
        rows, columns = np.nonzero(~np.isnan(policy))
        arrows = np.array([_ARROWS[name] for name in names])[policy[rows, columns].astype(int)]
        policy_panel.quiver(x[columns], y[rows], *arrows.T, pivot="middle", scale=1.5 * policy.shape[1])


def _without_outliers(numbers: np.ndarray) -> dict[str, float]:
    """A few trapped states would leave one colour for all the others."""
    least, low, high, most = np.percentile(numbers, [0, 5, 95, 100]) if len(numbers) else np.zeros(4)
    limits = {"vmin": (low, low - least), "vmax": (high, most - high)}
    return {name: limit for name, (limit, beyond) in limits.items() if beyond > 2 * (high - low) > 0}


def _extension(style: Mapping[str, Any]) -> str:
    return ("neither", "min", "max", "both")[("vmin" in style) + 2 * ("vmax" in style)]


def _along(axis: Any, name: str, points: np.ndarray) -> np.ndarray:
    """Name the axis, and return where its points lie."""
    axis.set_label_text(_text(name))
    if points.dtype.kind in "iu":
        name_ticks(axis, None)
    if points.dtype.kind in "iuf":
        return points
    name_ticks(axis, points.tolist())
    return np.arange(len(points))


def _action_ticks(axis: Any, names: Sequence[Any] | None) -> None:
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if names is not None:
        axis.set_major_formatter(FuncFormatter(lambda at, _: _text(names[int(at)]) if 0 <= at < len(names) else ""))


def name_ticks(axis: Any, labels: Sequence[Any] | None, **style: Any) -> None:
    axis.get_major_locator().set_params(integer=True)
    if labels is not None and len(labels) <= _MOST_TICKS:
        axis.set_ticks(range(len(labels)), list(map(_text, labels)), **style)


def _text(label: Any) -> str:
    return f"{label:.4g}" if isinstance(label, float) else str(label).replace("$", r"\$")
