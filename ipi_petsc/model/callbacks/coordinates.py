"""Callbacks that get and return points of the axes, as callbacks of the numbers of states and actions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.model.callbacks.returned import outcomes_of
from ipi_petsc.model.spaces.points import in_order_of_axes
from ipi_petsc.model.spaces.space import StateSpace, widened
from ipi_petsc.model.spec import Spec

Callback = Callable[[Any, Any], Any]
_MOST_REMEMBERED = 1 << 18
_BARE_POINTS = (tuple, int, float, str)
_TABLE_BYTES = 1 << 23
_FEW = 256


def _space_of(spec: Spec) -> StateSpace:
    if spec.state_space is None:
        raise ModelError("coordinates=True needs a state_space")
    return spec.state_space


def _state_point_maker(spec: Spec) -> Callable[..., Any]:
    _space_of(spec)
    return spec.state_point_maker()


def points_of_pairs(spec: Spec) -> Callable[..., tuple[Any, Any]]:
    """From arrays of states and actions, which are not empty, to their points, with fields of ``ndim`` dimensions.

    Without axes, actions stay numbers.
    """
    state_point = _state_point_maker(spec)
    coordinates_of = _coordinates_in_stages(spec) if spec.all_stages else _coordinates_of_states(_space_of(spec))
    action_point, action_axes = _action_points(spec)

    def points(states: np.ndarray, actions: np.ndarray, ndim: int = 1) -> tuple[Any, Any]:
        shape = (-1,) + (1,) * (ndim - 1)
        of_actions = [axis.take(actions, mode="clip") for axis in action_axes] or [actions]
        return (
            state_point(*(axis.reshape(shape) for axis in coordinates_of(states))),
            action_point(*(axis.reshape(shape) for axis in of_actions)),
        )

    return points


def _coordinates_in_stages(spec: Spec) -> Callable[[np.ndarray], list[np.ndarray]]:
    """As a rule, all the states of a call are in one stage."""
    stages, n = widened(next(iter(_space_of(spec).values()))), spec.of_one_stage.n_states
    in_stage = _coordinates_of_states(_space_of(spec.of_one_stage))

    def coordinates_of(states: np.ndarray) -> list[np.ndarray]:
        stage = states.min() // n
        if states.max() < (stage + 1) * n:
            return [np.full(len(states), stages[stage]), *in_stage(states - stage * n)]
        return [stages[states // n], *in_stage(states % n)]

    return coordinates_of


def _coordinates_of_states(space: StateSpace) -> Callable[[np.ndarray], list[np.ndarray]]:
    """From a table, if that is small and many are wanted. Else each is found once for its neighbouring pairs."""
    has_room = space.size * sum(max(axis.itemsize, 8) for axis in space.values()) <= _TABLE_BYTES
    table: list[np.ndarray] = []

    def coordinates_of(states: np.ndarray) -> list[np.ndarray]:
        if has_room and not table and (len(states) > _FEW or space.size <= 16 * _FEW):
            table[:] = _all_coordinates(space)
        if table:
            return [column.take(states, mode="clip") for column in table]
        stops = np.append(np.flatnonzero(states[1:] != states[:-1]) + 1, len(states))
        counts = np.diff(stops, prepend=0)
        return [np.repeat(widened(axis), counts) for axis in space.coordinates(states[stops - 1]).values()]

    return coordinates_of


def _action_points(spec: Spec) -> tuple[Callable[..., Any], list[np.ndarray]]:
    """What makes a point, and the coordinates of all actions on each axis."""
    if (space := spec.action_space) is None:
        return lambda number: number, []
    return space.point_maker(), _all_coordinates(space)


def _all_coordinates(space: StateSpace) -> list[np.ndarray]:
    return [widened(axis) for axis in space.coordinates(np.arange(space.size)).values()]


def called_at(spec: Spec, function: Callable[..., Any], state: Any, *others: Any) -> Any:
    """A function that fails on an array of one stage gets that stage bare, as ``if`` and a list's index need it."""
    try:
        return function(state, *others)
    except Exception:
        has_stage = spec.all_stages is not None or spec.stage is not None
        if not has_stage or (state[-1] != state[-1].flat[0]).any():
            raise
    return function(type(state)(*state[:-1], state[-1].flat[0].item()), *others)


def taking_coordinates(spec: Spec, function: Callback) -> Callback:
    """For a vectorised function."""
    points = points_of_pairs(spec)
    return lambda states, actions: called_at(spec, function, *points(states, actions))


def taking_one_point(spec: Spec, function: Callback) -> Callback:
    """For a function of one state and one action."""
    space = _space_of(spec)
    state_point = _state_point_maker(spec)
    action_point, action_axes = _action_points(spec)
    actions = list(map(action_point, *(axis.tolist() for axis in action_axes))) if action_axes else None
    latest: dict[int, Any] = {}  # no lru_cache, since a model that keeps this function may be pickled

    def of_numbers(state: int, action: int) -> Any:
        if state not in latest:
            latest.clear()
            latest[state] = state_point(*(axis.item() for axis in space.coordinates(state).values()))
        return function(latest[state], actions[action] if actions else action)

    return of_numbers


def vectorised_in_coordinates(spec: Spec, transitions: Callback, payoff: Callback) -> tuple[Callback, Callback]:
    space = _space_of(spec.of_one_stage)
    called = taking_coordinates(spec, transitions)

    def parts_of(returned: tuple[Any, Any]) -> list[np.ndarray]:
        """The probabilities, and each coordinate of the next states."""
        chances = returned[0]
        targets = in_order_of_axes(space, returned[1])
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
        numbers = np.zeros(chances.shape, np.int64)
        is_possible = chances != 0
        numbers[is_possible] = space.index(*(axis[is_possible] for axis in points))
        return chances, numbers

    return moves, taking_coordinates(spec, payoff)


def scalar_in_coordinates(spec: Spec, transitions: Callback, payoff: Callback) -> tuple[Callback, Callback]:
    space = _space_of(spec.of_one_stage)
    called = taking_one_point(spec, transitions)
    numbers: dict[Any, int] = {}

    def number_of(target: Any) -> int:
        if target not in numbers:
            if len(numbers) >= _MOST_REMEMBERED:
                numbers.clear()
            numbers[target] = int(space.index(*(target if isinstance(target, tuple) else [target])))
        return numbers[target]

    def moves(state: int, action: int) -> Any:
        chances, targets = outcomes_of(called(state, action))
        points = (target if type(target) in _BARE_POINTS else in_order_of_axes(space, target) for target in targets)
        hashable = (tuple(point) if isinstance(point, list | np.ndarray) else point for point in points)
        return list(chances), [number_of(target) if p else 0 for p, target in zip(chances, hashable, strict=True)]

    return moves, taking_one_point(spec, payoff)
