"""Warning of a policy that lives off the end of an axis, where interpolation holds the state."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from ipi_petsc.errors import warn_of_input
from ipi_petsc.model.callbacks.coordinates import points_of_pairs
from ipi_petsc.model.equations.outcomes import Outcomes
from ipi_petsc.model.equations.shocks import Shocks
from ipi_petsc.model.model import Model
from ipi_petsc.model.spaces.grid import Grid
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.transitions.policy_rows import PolicyRows
from ipi_petsc.runtime.layout import GhostedVector
from ipi_petsc.runtime.pickling import HoldsFunctions

_OFTEN = 0.02  # of the steps; the tail of a shock that is cut off at three deviations is held less often
_FEWEST_STEPS, _MOST_STEPS = 30, 300  # after which a policy should have left an end that it only started near


class AxisEnds(HoldsFunctions):
    def __init__(self, spec: Spec, shocks: Shocks, step: Callable[..., Any]) -> None:
        self._spec = spec
        self._shocks = shocks
        self._step: Callable[..., Any] | None = step

    def __getstate__(self) -> bytes | dict[str, Any]:
        """A stored model is whole without its step, so one that cannot be pickled is left behind."""
        try:
            return super().__getstate__()
        except Exception:
            return {"_step": None}

    def chances(self, states: np.ndarray, actions: np.ndarray) -> dict[str, np.ndarray]:
        """For each end, each pair's probability of being held there, or its rate."""
        if self._step is None or not len(states):
            return {}
        spec = self._spec
        by_block = []
        assert spec.state_space is not None
        grid = Grid(spec.state_space, interpolate=True)
        for outcomes in Outcomes.in_blocks(spec, self._shocks, points_of_pairs(spec), states, actions):
            shape = outcomes.shape
            weights = outcomes.weights()
            ends = grid.beyond_ends(grid.coordinates_in(outcomes.returned_by(self._step, "step"), shape))
            by_block.append({end: _weight_of(is_held, shape, weights) for end, is_held in ends.items()})
        return {end: np.concatenate([block[end] for block in by_block]) for end in by_block[0]}


def _weight_of(is_held: np.ndarray, shape: tuple[int, ...], weights: np.ndarray) -> np.ndarray:
    if not is_held.any():
        return np.zeros(shape[0])
    return (np.broadcast_to(is_held, shape).reshape(shape[0], -1) * weights).sum(axis=1)


def warn_if_held_at_an_end(model: Model, actions: np.ndarray, is_moving: np.ndarray) -> None:
    """The arrays are for the own states. The policy means nothing in one that is not moving. Collective."""
    spec = model.spec
    comm = model.comm
    own = np.arange(len(model.owned))
    chosen = np.flatnonzero(is_moving & (model.owned.start + own < spec.n_live_states))
    with comm.failing_together():
        by_end = spec.axis_ends.chances(model.owned.start + chosen, actions[chosen].astype(np.int64))
    reached = comm.allgather([end for end, chances in by_end.items() if chances.any()])
    if not any(reached):
        return
    with comm.failing_together():
        rows = model.pairs.rows_of(model.pairs.pair_numbers(own, actions.astype(np.int64)))
    for end in dict.fromkeys(end for ends in reached for end in ends):
        held = np.zeros(len(own))
        held[chosen] = by_end.get(end, 0.0) / (spec.uniform_rate or 1.0)
        chance = _chance_much_later(model, rows, held, is_moving)
        with comm.failing_together():  # a warning may be an error
            if chance >= _OFTEN and comm.rank == 0:
                warn_of_input(
                    f"the policy keeps going beyond {end}, where interpolate=True holds the state, so the answer rests "
                    "on where the axis ends. Extend the axis or, if the state does stop there, clip it in step"
                )


def _chance_much_later(model: Model, rows: PolicyRows, held: np.ndarray, is_moving: np.ndarray) -> float:
    """The greatest, over the starts, of being held at one late step. It never rises, so a small one ends the search."""
    horizon = 2 / max(1 - model.discount, 1 / _MOST_STEPS)
    with closing(GhostedVector(model.layout)) as chances:
        chances.own[:] = held
        for _ in range(int(np.clip(horizon, _FEWEST_STEPS, _MOST_STEPS))):
            if (greatest := model.comm.max(chances.own.max(initial=0.0))[0]) < _OFTEN:
                break
            chances.update()
            chances.own[:] = rows.continuation(1.0, chances.local) * is_moving
    return greatest
