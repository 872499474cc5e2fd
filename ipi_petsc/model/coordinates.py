"""Callbacks that get and return points of the state space, as callbacks of state numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.model.generated import outcomes_of
from ipi_petsc.model.space import StateSpace
from ipi_petsc.model.spec import Spec

Callback = Callable[[Any, Any], Any]
_MOST_REMEMBERED = 1 << 18


def _space_of(spec: Spec) -> StateSpace:
    if spec.state_space is None:
        raise ModelError("coordinates=True needs a state_space")
    return spec.state_space


def taking_coordinates(spec: Spec, function: Callback) -> Callback:
    """For arrays of states, which are not empty. A state's pairs are neighbours, so its point is found only once."""
    space, point = _space_of(spec), _space_of(spec).point_maker()

    def of_numbers(states: np.ndarray, actions: np.ndarray) -> Any:
        stops = np.append(np.flatnonzero(states[1:] != states[:-1]) + 1, len(states))
        counts, axes = np.diff(stops, prepend=0), space.coordinates(states[stops - 1]).values()
        return function(point(*(np.repeat(axis, counts) for axis in axes)), actions)

    return of_numbers


def vectorised_in_coordinates(spec: Spec, transitions: Callback, payoff: Callback) -> tuple[Callback, Callback]:
    space, called = _space_of(spec), taking_coordinates(spec, transitions)

    def parts_of(returned: tuple[Any, Any]) -> list[np.ndarray]:
        """The probabilities, and each coordinate of the next states."""
        chances, targets = returned
        if not isinstance(targets, tuple) and len(space) > 1:
            raise ModelError(f"the next states must be a tuple of arrays ({', '.join(space)})")
        return [np.asarray(part) for part in (chances, *(targets if isinstance(targets, tuple) else [targets]))]

    def moves(states: np.ndarray, actions: np.ndarray) -> Any:
        returned = called(states, actions)
        if not isinstance(returned, tuple) or len(returned) != 2:
            return returned
        parts = parts_of(returned)
        # A vector broadcasts as one entry for each outcome. One for each pair shows by shrinking with the pairs.
        if len(states) > 1 and any(part.shape == states.shape for part in parts[1:]):
            for axis, part, alone in zip(space, parts[1:], parts_of(called(states[:1], actions[:1]))[1:], strict=False):
                if part.ndim == 1 and part.shape != alone.shape:
                    raise ModelError(
                        f"the next states' {axis} has one entry for each pair, and must broadcast to (pairs, k): "
                        "add [:, None]"
                    )
        if any(part.ndim > 2 for part in parts) or len({part.shape[-1] for part in parts if part.ndim} - {1}) > 1:
            shapes = ", ".join(str(part.shape) for part in parts)
            raise ModelError(f"the probabilities and the coordinates must broadcast to (pairs, k), but are {shapes}")
        chances, *points, _ = np.broadcast_arrays(*parts, states[:, None])
        numbers, is_possible = np.zeros(chances.shape, np.int64), chances != 0
        numbers[is_possible] = space.index(*(axis[is_possible] for axis in points))
        return chances, numbers

    return moves, taking_coordinates(spec, payoff)


def scalar_in_coordinates(spec: Spec, transitions: Callback, payoff: Callback) -> tuple[Callback, Callback]:
    space, point = _space_of(spec), _space_of(spec).point_maker()

    # Plain dicts serve as caches, since a model that keeps these functions may be pickled.
    latest: dict[int, Any] = {}
    numbers: dict[Any, int] = {}

    def point_of(state: int) -> Any:
        if state not in latest:
            latest.clear()
            latest[state] = point(*(axis.item() for axis in space.coordinates(state).values()))
        return latest[state]

    def number_of(target: Any) -> int:
        if target not in numbers:
            if len(numbers) >= _MOST_REMEMBERED:
                numbers.clear()
            numbers[target] = int(space.index(*(target if isinstance(target, tuple) else [target])))
        return numbers[target]

    def moves(state: int, action: int) -> Any:
        chances, targets = outcomes_of(transitions(point_of(state), action))
        hashable = (tuple(target) if isinstance(target, list | np.ndarray) else target for target in targets)
        return list(chances), [number_of(target) if p else 0 for p, target in zip(chances, hashable, strict=True)]

    return moves, lambda state, action: payoff(point_of(state), action)
