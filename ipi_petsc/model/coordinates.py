"""Callbacks that get and return points of the state space, as callbacks of state numbers."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.model.generated import outcomes_of
from ipi_petsc.model.space import StateSpace
from ipi_petsc.model.spec import Spec

Callback = Callable[[Any, Any], Any]


def _space_of(spec: Spec) -> StateSpace:
    if spec.state_space is None:
        raise ModelError("coordinates=True needs a state_space")
    return spec.state_space


def taking_coordinates(spec: Spec, function: Callback) -> Callback:
    """For arrays of states, which are sorted and not empty."""
    space, point = _space_of(spec), _space_of(spec).point_maker()

    def of_numbers(states: np.ndarray, actions: np.ndarray) -> Any:
        run = np.arange(states[0], states[-1] + 2)
        counts = np.diff(np.searchsorted(states, run))
        return function(point(*(np.repeat(axis, counts) for axis in space.coordinates(run[:-1]).values())), actions)

    return of_numbers


def vectorised_in_coordinates(spec: Spec, transitions: Callback, payoff: Callback) -> tuple[Callback, Callback]:
    space, called = _space_of(spec), taking_coordinates(spec, transitions)

    def moves(states: np.ndarray, actions: np.ndarray) -> Any:
        returned = called(states, actions)
        if not isinstance(returned, tuple) or len(returned) != 2:
            return returned
        chances, targets = returned
        if not isinstance(targets, tuple) and len(space) > 1:
            raise ModelError(f"the next states must be a tuple of arrays ({', '.join(space)})")
        parts = [np.asarray(part) for part in (chances, *(targets if isinstance(targets, tuple) else [targets]))]
        if any(part.ndim not in (0, 2) for part in parts[1:]):
            raise ModelError("each coordinate of the next states must broadcast to (pairs, k): add [:, None]")
        chances, *points, _ = np.broadcast_arrays(*parts, states[:, None])
        numbers, is_possible = np.zeros(chances.shape, np.int64), chances != 0
        numbers[is_possible] = space.index(*(axis[is_possible] for axis in points))
        return chances, numbers

    return moves, taking_coordinates(spec, payoff)


def scalar_in_coordinates(spec: Spec, transitions: Callback, payoff: Callback) -> tuple[Callback, Callback]:
    space, point = _space_of(spec), _space_of(spec).point_maker()

    @functools.lru_cache(maxsize=1)
    def point_of(state: int) -> Any:
        return point(*(axis.item() for axis in space.coordinates(state).values()))

    @functools.lru_cache(maxsize=1 << 18)
    def number_of(target: Any) -> int:
        return int(space.index(*(target if isinstance(target, tuple) else [target])))

    def moves(state: int, action: int) -> Any:
        chances, targets = outcomes_of(transitions(point_of(state), action))
        hashable = (tuple(target) if isinstance(target, list | np.ndarray) else target for target in targets)
        return list(chances), [number_of(target) if p else 0 for p, target in zip(chances, hashable, strict=True)]

    return moves, lambda state, action: payoff(point_of(state), action)
