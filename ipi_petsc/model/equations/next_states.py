"""A pair's row, from the next state at each of its outcomes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.kernels.outcomes import merge_outcomes
from ipi_petsc.model.callbacks.coordinates import points_of_pairs
from ipi_petsc.model.equations.outcomes import Outcomes, Points
from ipi_petsc.model.equations.shocks import Shocks
from ipi_petsc.model.linalg.csr import Csr, joined_rows
from ipi_petsc.model.spaces.grid import Grid
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.memory import require_memory


class NextStates:
    """Called with available pairs, it returns their rows."""

    def __init__(
        self, spec: Spec, shocks: Shocks, step: Callable[..., Any], interpolate: bool, at: Points | None = None
    ) -> None:
        """``at`` gives other points than the states' own."""
        following = spec.of_one_stage
        assert following.state_space is not None
        self._spec = spec
        self._shocks = shocks
        self._step = step
        self._interpolate = interpolate
        self._points = at or points_of_pairs(spec)
        self._grid = Grid(following.state_space, interpolate)
        require_memory(4 * following.n_states, f"a model of {following.n_states:,} states")
        self._slots = np.zeros(following.n_states, np.int32)

    def __call__(self, states: np.ndarray, actions: np.ndarray) -> Csr:
        return joined_rows(
            list(map(self._merged, Outcomes.in_blocks(self._spec, self._shocks, self._points, states, actions)))
        )

    def _merged(self, outcomes: Outcomes) -> Csr:
        shape = outcomes.shape
        weights = outcomes.weights()
        returned = outcomes.returned_by(self._step, "step")
        try:
            coordinates = self._grid.coordinates_in(returned, shape)
            cells, steps, shares = self._grid.locate(coordinates, shape)
        except ModelError as error:
            raise outcomes.error([0], f"in step, {error}") from None
        rows, stray = merged_rows(cells.reshape(shape[0], -1), weights, steps, shares, self._slots)
        if stray >= 0:
            place = tuple(map(int, np.unravel_index(stray, shape)))
            remedy = "" if self._interpolate else ". Keep it on the axis or, for numbers, give interpolate=True"
            raise outcomes.error(place, f"in the next state, {self._grid.complaint(coordinates, shape, place)}{remedy}")
        kept = rows.row_start[-1]
        columns, chances = (part[:kept].copy() if 4 * kept < rows.n_entries else part[:kept] for part in rows[1:])
        return Csr(rows.row_start, columns, chances)  # a view keeps the whole alive


def merged_rows(
    cells: np.ndarray, weights: np.ndarray, steps: np.ndarray, shares: np.ndarray, slots: np.ndarray
) -> tuple[Csr, int]:
    """As ``merge_outcomes``, whose result comes second. The arrays have room to spare."""
    most = len(cells) * min(weights.shape[1] << len(shares), len(slots))
    rows = Csr(np.empty(len(cells) + 1, np.int64), np.empty(most, np.int32), np.empty(most))
    return rows, merge_outcomes(cells, weights, steps, shares, slots, *rows)
