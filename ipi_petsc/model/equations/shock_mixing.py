"""Warning of a function that mixes the values of a shock, as ``np.min([stock, demand])`` does.

Its answer can be the same in every block of pairs, so that ``independence.py`` sees nothing. It only warns, since
``demand.max()`` may be meant. It comes after the build, whose random numbers therefore stay as they are.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ipi_petsc.errors import warn_of_input
from ipi_petsc.model.arguments.matrices import as_numbers
from ipi_petsc.model.callbacks.coordinates import points_of_pairs
from ipi_petsc.model.callbacks.independence import REPEATS, SAME
from ipi_petsc.model.equations.outcomes import Outcomes
from ipi_petsc.model.model import Model
from ipi_petsc.model.spaces.grid import Grid, broadcastable
from ipi_petsc.model.spaces.sampling import spread_sample

Reader = Callable[[Any, tuple[int, ...]], list[np.ndarray]]  # the arrays in what was returned for this shape

_SAMPLED_STATES, _SAMPLED_ACTIONS = 4, 16


def warn_if_shock_values_mix(model: Model, payoff: Callable[..., Any], step: Callable[..., Any] | None = None) -> None:
    """Collective."""
    spec = model.spec
    assert spec.state_space is not None
    tried: list[tuple[Callable[..., Any], Reader, str]] = [(payoff, _amounts, f"the {spec.payoff}s")]
    if step is not None:
        tried.append((step, Grid(spec.state_space, interpolate=False).coordinates_in, "the next state"))
    with model.comm.failing_together():  # a warning may be an error
        pairs = _available_pairs(model, payoff) if model.comm.rank == 0 else []
        for function, read, name in tried:
            for pair in pairs:
                if (place := _place_that_differs(pair, function, read)) is not None:
                    complaint = (
                        f"the function for {name} gives another answer when it gets this outcome alone. It must treat "
                        "each value of a shock by itself: write np.minimum(x, y) for np.min([x, y])"
                    )
                    warn_of_input(str(pair.error(place, complaint)))
                    break


def _amounts(returned: Any, shape: tuple[int, ...]) -> list[np.ndarray]:
    return [broadcastable(as_numbers(returned, "it"), shape, "it")]


def _available_pairs(model: Model, payoff: Callable[..., Any]) -> list[Outcomes]:
    """One in each of a few states. Empty if there is nothing to mix, or if the function fails on one pair alone."""
    spec = model.spec
    shocks = model.spec.callback_form.shocks
    found = []
    if max(shocks.shape, default=1) == 1:
        return []
    points = points_of_pairs(spec)
    with suppress(Exception):
        for turn, state in enumerate(spread_sample(range(spec.n_live_states), _SAMPLED_STATES)):
            actions = np.random.default_rng(turn).permutation(spread_sample(range(spec.n_actions), _SAMPLED_ACTIONS))
            for action in actions:
                pair = Outcomes(spec, shocks, points, np.array([state]), np.array([action]))
                if (as_numbers(pair.returned_by(payoff, "it"), "it") != spec.unavailable).all():
                    found.append(pair)
                    break
    return found


def _place_that_differs(pair: Outcomes, function: Callable[..., Any], read: Reader) -> tuple[int, ...] | None:
    """The first outcome or the last. None also if the function fails on one alone, or does not agree with itself."""

    def alone(place: tuple[int, ...]) -> list[Any]:
        returned = pair.returned_for(function, [slice(at, at + 1) for at in place])
        return [array.item() for array in read(returned, (1,) * len(place))]

    with suppress(Exception):
        together = [np.broadcast_to(array, pair.shape) for array in read(pair.returned_by(function, "it"), pair.shape)]
        for place in ((0,) * len(pair.shape), tuple(size - 1 for size in pair.shape)):
            first = alone(place)
            agrees = all(_is_same(one, array, place) for one, array in zip(first, together, strict=True))
            if not agrees and all(alone(place) == first for _ in range(REPEATS)):
                return place
    return None


def _is_same(alone: Any, together: np.ndarray, place: tuple[int, ...]) -> bool:
    if alone == together[place]:
        return True
    if together.dtype.kind != "f":
        return False
    size = np.abs(together[np.isfinite(together)]).max(initial=0.0)
    return bool(np.isclose(alone, together[place], SAME, SAME * size, equal_nan=True))
