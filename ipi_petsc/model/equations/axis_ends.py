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
from ipi_petsc.runtime.layout import GhostedVector
from ipi_petsc.runtime.pickling import HoldsFunctions

# For a step: its model, the own states' actions, and a mask of those in which the process goes on.
AtStep = Callable[[int], tuple[Model, np.ndarray, np.ndarray]]

_OFTEN = 0.02  # of the steps; the tail of a shock that is cut off at three deviations is held less often
_FEWEST_STEPS, _MOST_STEPS = 30, 300  # after which a policy should have left an end that it only started near


class AxisEnds(HoldsFunctions):
    """It keeps the equations of a model that interpolates, which also serve to leave the grid."""

    _payoff: Callable[..., Any] | None = None  # for pickles of earlier releases

    def __init__(self, shocks: Shocks, step: Callable[..., Any] | None, payoff: Callable[..., Any] | None) -> None:
        self._shocks = shocks
        self._step = step
        self._payoff = payoff

    def __getstate__(self) -> bytes | dict[str, Any]:
        """A stored model is whole without its functions, so any that cannot be pickled are left behind."""
        try:
            return super().__getstate__()
        except Exception:
            return {"_step": None}

    def with_payoff(self, payoff: Callable[..., Any] | None) -> "AxisEnds":
        return AxisEnds(vars(self).get("_shocks"), self._step, payoff)  # type: ignore[arg-type]

    def equations(self) -> tuple[Shocks, Callable[..., Any], Callable[..., Any]] | None:
        """The shocks, the step and the payoff, unless one is lost."""
        return None if self._step is None or self._payoff is None else (self._shocks, self._step, self._payoff)

    def chances(self, spec: Spec, states: np.ndarray, actions: np.ndarray) -> dict[str, np.ndarray]:
        """For each end, each pair's probability of being held there, or its rate."""
        if self._step is None or not len(states):
            return {}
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


def warn_if_held_at_an_end(at: AtStep, discount: float, n_steps: int | None = None) -> None:
    """The chance of being held at one late step, from the worst start, decides. Collective."""
    last = int(np.clip(2 / max(1 - discount, 1 / _MOST_STEPS), _FEWEST_STEPS, _MOST_STEPS))
    last = last if n_steps is None else min(last, n_steps - 1)
    model, actions, is_moving = at(last)
    spec = model.spec
    comm = model.comm
    chosen = np.flatnonzero(is_moving & (model.owned.start + np.arange(len(actions)) < spec.n_live_states))
    with comm.failing_together():
        by_end = spec.axis_ends.chances(spec, model.owned.start + chosen, actions[chosen].astype(np.int64))
    reached = comm.allgather([end for end, chances in by_end.items() if chances.any()])
    for end in dict.fromkeys(end for ends in reached for end in ends):
        held = np.zeros(len(actions))
        held[chosen] = by_end.get(end, 0.0) / (spec.uniform_rate or 1.0)
        chance = _chance_from_start(at, last, held)
        with comm.failing_together():  # a warning may be an error
            if chance >= _OFTEN and comm.rank == 0:
                warn_of_input(
                    f"the policy keeps going beyond {end}, where interpolate=True holds the state, so the answer rests "
                    "on where the axis ends. Extend the axis or, if the state does stop there, clip it in step"
                )


def _chance_from_start(at: AtStep, last: int, held: np.ndarray) -> float:
    """The greatest. It never rises on the way back, so a small one ends the search."""
    model = at(last)[0]
    rows = None
    with closing(GhostedVector(model.layout)) as chances:
        chances.own[:] = held
        for step in reversed(range(last)):
            if model.comm.max(chances.own.max(initial=0.0))[0] < _OFTEN:
                break
            later = model
            model, actions, is_moving = at(step)
            if rows is None or model is not later:
                with model.comm.failing_together():
                    rows = model.pairs.rows_of(model.pairs.pair_numbers(np.arange(len(held)), actions.astype(np.int64)))
            chances.update()
            chances.own[:] = rows.continuation(1.0, chances.local) * is_moving
        return model.comm.max(chances.own.max(initial=0.0))[0]
