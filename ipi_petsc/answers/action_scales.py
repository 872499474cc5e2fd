"""How a figure shows actions: where each lies on an axis, and its colour, which is the same in all panels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ipi_petsc.answers.fields import SolutionFields
from ipi_petsc.answers.ticks import name_ticks, text_of

_MOST_COLOURS = 12  # that can be told apart, and named one by one
_MOST_NUMBERED = 5  # bare numbers of actions that get a colour each


class ActionScale:
    """``of_actions`` has each action's place among the ``levels``. Without levels, an action is its number."""

    def __init__(
        self, solution: SolutionFields, title: str, levels: Sequence[Any] | None, of_actions: np.ndarray | None = None
    ) -> None:
        self.title = title
        self.levels = levels
        self._of_actions = of_actions
        is_numeric = levels is not None and all(type(level) in (int, float) for level in levels)
        self._numbers = np.array(levels) if is_numeric else None
        policies = solution.policy if solution.stage_policies is None else solution.stage_policies
        used = self._places(np.unique(np.append(solution.policy, np.unique(policies))))
        is_short = levels is not None and len(levels) <= _MOST_COLOURS
        self._shown = np.unique(self._heights(np.arange(len(levels or ())) if is_short else used))
        self._is_few = is_short or len(self._shown) <= (_MOST_NUMBERED if is_numeric or not levels else _MOST_COLOURS)

    def _places(self, actions: np.ndarray) -> np.ndarray:
        return actions if self._of_actions is None else self._of_actions[actions]

    def _heights(self, places: np.ndarray) -> np.ndarray:
        return places if self._numbers is None else self._numbers[places]

    def heights(self, actions: np.ndarray) -> np.ndarray:
        """Numbers stand at their own value, and names at their place."""
        return self._heights(self._places(actions))

    def tick(self, axis: Any) -> None:
        if self._numbers is None or self._numbers.dtype.kind == "i":
            name_ticks(axis, self.levels if self._numbers is None else None)

    def coloured(self, heights: np.ndarray, palette: str) -> tuple[np.ndarray, dict[str, Any]]:
        """What to hand to a heat map, and its keywords."""
        from matplotlib import colormaps

        if not self._is_few:
            return heights, {"cmap": "plasma", "vmin": self._shown[0], "vmax": self._shown[-1]}
        colours = colormaps[palette].resampled(max(len(self._shown), 2))
        ranks = np.where(np.isnan(heights), np.nan, np.searchsorted(self._shown, heights))
        return ranks, {"cmap": colours, "vmin": -0.5, "vmax": len(self._shown) - 0.5}

    def tick_colours(self, bar: Any) -> None:
        if not self._is_few:
            self.tick(bar.ax.yaxis)
            return
        labels = self._shown.tolist()
        if self.levels is not None and self._numbers is None:
            labels = [self.levels[place] for place in labels]
        bar.set_ticks(range(len(labels)), labels=list(map(text_of, labels)))


def scales_of(solution: SolutionFields, as_one: bool = False) -> list[ActionScale]:
    """One for each axis of the actions, or one for the actions as a whole."""
    space, look = solution.action_space, solution.state_space.look if solution.state_space else {}
    if space is None:
        levels = look.get("actions") or solution.action_labels
        return [ActionScale(solution, look.get("action_title", "policy"), levels)]
    actions = np.arange(space.size)
    if as_one and len(space) > 1:
        points = list(zip(*(axis.tolist() for axis in space.coordinates(actions).values()), strict=True))
        return [ActionScale(solution, ", ".join(space), solution.action_labels or points)]
    return [
        ActionScale(solution, name, space[name].tolist(), places)
        for name, places in zip(space, space.positions(actions), strict=True)
    ]
