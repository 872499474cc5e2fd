"""The figure of a distribution: a panel for each axis and for the payoff, along the steps."""

import math
from typing import Any

import numpy as np

from ipi_petsc.answers.plots import new_figure
from ipi_petsc.answers.ticks import text_of
from ipi_petsc.model.spaces.labels import label_of
from ipi_petsc.model.spaces.space import StateSpace
from ipi_petsc.model.spec import Spec

Curves = dict[str, np.ndarray]

_MOST_CURVES = 10
_COLUMNS = 3
_BAND = 0.1, 0.9


def distribution_figure(spec: Spec, along: Curves, shares: np.ndarray, means: Curves, ax: Any, shown: bool) -> Any:
    """``along`` names what the rows of ``shares`` are drawn against, and ``means`` are the table's columns."""
    drawn = _curves_by_title(spec, shares, means)
    if ax is None:
        columns = 2 if len(drawn) == 4 else min(len(drawn), _COLUMNS)
        figure, panels = new_figure(columns, math.ceil(len(drawn) / columns), shown)
        for spare in panels[len(drawn) :]:
            spare.remove()
    else:
        panels = np.ravel(ax)
        figure = panels[0].figure
    ((label, places),) = along.items()
    for panel, (title, curves) in zip(panels, drawn.items(), strict=False):
        for name, numbers in curves.items():
            panel.plot(places, np.where(np.isfinite(numbers), numbers, np.nan), label=text_of(name))
        axis = title.removeprefix("mean ")
        if axis != title and spec.state_space and len(spec.state_space.get(axis, ())) > 4:
            band = _quantiles(spec.state_space, axis, shares)
            panel.fill_between(places, *band, alpha=0.2, label="10% to 90%" + " of those left" * spec.can_end)
        if len(panel.get_legend_handles_labels()[0]) > 1:
            panel.legend(fontsize="small")
        panel.set_title(text_of(title), fontsize="medium")
        panel.set_xlabel(text_of(label))
    return figure


def _curves_by_title(spec: Spec, shares: np.ndarray, means: Curves) -> dict[str, Curves]:
    drawn: dict[str, Curves] = {}
    if spec.state_space is None:
        likeliest = np.sort(np.argsort(-shares.max(axis=0) - shares.mean(axis=0), kind="stable")[:_MOST_CURVES])
        drawn["probability"] = {str(label_of(spec.state_labels, state)): shares[:, state] for state in likeliest}
    for name in sorted(means, key=lambda name: name in ("payoff", "ended")):
        axis, has_level, level = name.partition("=")
        if has_level or name == "ended":
            drawn.setdefault(f"probability by {axis}" if has_level else "probability of having ended", {})[level] = (
                means[name]
            )
        else:
            drawn[f"mean {name}"] = {"mean": means[name]}
    return drawn


def _quantiles(space: StateSpace, axis: str, shares: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(space[axis])
    positions = space.positions(np.arange(space.size))[list(space).index(axis)]
    below = np.array([np.bincount(positions, row[: space.size], len(order))[order].cumsum() for row in shares])
    return [space[axis][order][(below >= share * below[:, -1:]).argmax(axis=1)] for share in _BAND]
