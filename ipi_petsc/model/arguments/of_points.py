"""A user's function of states, or of pairs, wherever numbers for those are meant.

It gets points where there are axes, the objects of ``from_reachable``, and else numbers. It is called with arrays and,
if that fails, once for each entry.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ipi_petsc.errors import InputError, OptionError
from ipi_petsc.model.spaces.grid import Grid
from ipi_petsc.model.spaces.labels import Labels
from ipi_petsc.model.spaces.points import in_order_of_axes
from ipi_petsc.model.spaces.space import StateSpace, point_maker, widened, without_objects
from ipi_petsc.model.spec import Spec

_Parts = Callable[[Any], tuple[Any, ...]]  # it takes apart what a function has returned


@functools.lru_cache(64)
def _with_field(kind: type, name: str) -> Any:
    return type(kind.__name__, (kind,), {name: property(np.asarray if kind is np.ndarray else kind)})


def point_with(space: StateSpace, maker: Callable[..., Any], fields: list[Any]) -> Any:
    """The coordinates on the only axis serve as they are, and also as a point with that one field."""
    point, name = maker(*fields), next(iter(space))
    if isinstance(point, np.ndarray):
        return point.view(_with_field(np.ndarray, name))
    if isinstance(point, tuple):
        return point
    bare = point.item()
    kind: type = int if isinstance(bare, bool) else type(bare)  # bool has no subclasses
    return _with_field(kind, name)(bare)


def _points(space: StateSpace, maker: Callable[..., Any], numbers: np.ndarray) -> Any:
    return point_with(space, maker, [widened(np.asarray(axis))[()] for axis in space.coordinates(numbers).values()])


def _without_axes(spec: Spec, labels: Labels | None, numbers: np.ndarray) -> Any:
    """The objects of ``from_reachable`` go only one at a time."""
    return labels[numbers.item()] if labels and spec.callback_form.takes_labels else numbers.copy()[()]


def _state_points(spec: Spec, states: np.ndarray) -> Any:
    space = spec.state_space
    return _points(space, spec.state_point_maker(), states) if space else _without_axes(spec, spec.state_labels, states)


def _action_points(spec: Spec, actions: np.ndarray) -> Any:
    space = spec.action_space
    return _points(space, space.point_maker(), actions) if space else _without_axes(spec, spec.action_labels, actions)


def _returned(
    spec: Spec, function: Callable[..., Any], what: str, numbers: tuple[np.ndarray, ...], parts: _Parts
) -> list[np.ndarray]:
    """``numbers`` has states, and perhaps actions. Each part that is returned broadcasts against them."""

    def call(states: np.ndarray, *actions: np.ndarray) -> tuple[Any, ...]:
        return parts(function(_state_points(spec, states), *(_action_points(spec, each) for each in actions)))

    shape = np.broadcast_shapes(*(each.shape for each in numbers))
    try:
        found = [without_objects(np.asarray(part)) for part in call(*numbers)]
    except (InputError, MemoryError):
        raise
    except Exception as error:
        found = _one_at_a_time(spec, call, what, np.broadcast_arrays(*numbers), error)
    for part in found:
        if part.ndim and (
            part.ndim != len(shape) or any(n not in (1, full) for n, full in zip(part.shape, shape, strict=True))
        ):
            raise OptionError(f"{what} returned shape {part.shape}, but its arguments broadcast to {shape}")
    return found


def _one_at_a_time(
    spec: Spec, call: Callable[..., tuple[Any, ...]], what: str, numbers: Any, of_arrays: Exception
) -> list[np.ndarray]:
    rows = []
    for place in zip(*(each.ravel() for each in numbers), strict=True):
        try:
            rows.append(call(*map(np.asarray, place)))
        except Exception as error:
            names = ", ".join([spec.state_name(place[0]), *map(spec.action_name, place[1:])])
            also = "" if type(error) is type(of_arrays) else f", and for arrays {of_arrays!r:.120}"
            raise OptionError(f"{names}: {what} raised {error!r:.120}{also}") from error
    return [np.array(column).reshape(numbers[0].shape) for column in zip(*rows, strict=True)]


def numbers_at(spec: Spec, function: Callable[..., Any], what: str, *numbers: np.ndarray) -> np.ndarray:
    """At these states, or states and actions. An axis along which they do not vary may have length 1."""
    (found,) = _returned(spec, function, what, numbers, lambda returned: (returned,))
    if found.dtype.kind not in "biuf":
        raise OptionError(f"{what} must return numbers, not {found.ravel()[:1].tolist()!r:.60}")
    return found


def of_all_states(spec: Spec, function: Callable[..., Any], what: str) -> np.ndarray:
    """But that for "ended"."""
    states = np.arange(spec.n_live_states)
    return np.broadcast_to(numbers_at(spec, function, what, states), states.shape)


def action_parts(spec: Spec) -> _Parts:
    def parts(returned: Any) -> tuple[Any, ...]:
        space = spec.action_space
        point = in_order_of_axes(space, returned) if space else returned
        found = point if space and isinstance(point, tuple) else (point,)
        if space and len(found) != len(space):
            raise OptionError(f"the policy must return a point, with a coordinate on each of {', '.join(space)}")
        return found

    return parts


def actions_at(space: StateSpace, coordinates: list[np.ndarray], n: int, name_of: Callable[[int], str]) -> np.ndarray:
    """The numbers of the actions at so many points, which a policy has returned for the states with these names."""
    grid, coordinates = Grid(space), [np.broadcast_to(each, (n,)) for each in coordinates]
    actions = grid.locate(coordinates, (n,)).cells
    if actions.min(initial=0) < 0:
        place = int(np.argmax(actions < 0))
        raise OptionError(f"{name_of(place)}: in the policy's action, {grid.complaint(coordinates, (n,), (place,))}")
    return actions


def chosen_at(spec: Spec, policy: Callable[..., Any], points: Callable[[Any], Any], n: int) -> np.ndarray:
    """As ``chosen_by``, for so many points that need not be states. ``points`` makes those at some places."""
    assert spec.action_space is not None
    parts = action_parts(spec)
    try:
        found = [without_objects(np.asarray(part)) for part in parts(policy(points(np.arange(n))))]
    except (InputError, MemoryError):
        raise
    except Exception as error:
        found = _one_at_a_time(spec, lambda place: parts(policy(points(place))), "the policy", [np.arange(n)], error)
    return actions_at(spec.action_space, found, n, spec.state_name)


def chosen_by(spec: Spec, policy: Callable[..., Any]) -> np.ndarray:
    """For each state but that for "ended": its action's number if the actions have axes, and else what was returned."""
    states = np.arange(spec.n_live_states)
    found = _returned(spec, policy, "the policy", (states,), action_parts(spec))
    if spec.action_space:
        return actions_at(spec.action_space, found, len(states), spec.state_name)
    return np.broadcast_to(found[0], states.shape)


class _Needed(BaseException):
    """No handler in a user's function is meant for it."""


class _Withheld:
    """It stands for an argument. If the function returns all the same, it does not depend on that argument."""

    def _is_needed(self, *arguments: Any, **keywords: Any) -> Any:
        raise _Needed

    __getattr__ = __bool__ = __eq__ = __ne__ = __hash__ = __array__ = __str__ = __repr__ = __format__ = _is_needed


def _without(attempt: Callable[[], Any]) -> Any:
    """None if the attempt fails. Any fault of the function's own shows again when it gets all its arguments."""
    try:
        return attempt()
    except (_Needed, Exception):
        return None


def for_any_stage(spec: Spec, given: Any, what: str) -> Any:
    """A function's numbers for all states, unless it depends on the stage. Anything else is returned as it is."""
    if not callable(given):
        return given
    if spec.state_space is None or spec.stage is None:
        return of_all_states(spec, given, what)
    found = _without(lambda: of_all_states(spec, lambda state: given(type(state)(*state[:-1], _Withheld())), what))
    return given if found is None else found


def without_action(spec: Spec, function: Callable[..., Any], what: str, states: np.ndarray) -> Any:
    """A function of (state, action) in these states, after the last stage; or None if it needs an action or a stage."""

    def of_state(state: Any) -> Any:
        has_field = spec.stage is not None and spec.state_space is not None
        return function(type(state)(*state[:-1], _Withheld()) if has_field else state, _Withheld())

    return _without(lambda: numbers_at(spec, of_state, what, states))


def discount_of_stage(spec: Spec, function: Callable[..., Any]) -> Callable[[Any], float | None]:
    """From a stage's point to its discount; or to None, unless the function returns a valid one for that alone."""
    assert spec.state_space is not None and spec.stage is not None
    maker, withheld = point_maker("State", [*spec.state_space, spec.stage.name]), _Withheld()
    others = [withheld] * len(spec.state_space)

    def at(point: Any) -> float | None:
        discount = _without(lambda: float(function(maker(*others, point), withheld)))
        return discount if discount is not None and 0 <= discount < np.inf else None

    return at


def discounts_by(spec: Spec, function: Callable[..., Any]) -> Any:
    """One number, or a table with a row for each state or a column for each action, or both."""
    states, actions = np.arange(spec.n_live_states)[:, None], np.arange(spec.n_actions)[None]
    by_state = _without(lambda: of_all_states(spec, lambda state: function(state, _Withheld()), "the discount"))
    table = numbers_at(spec, function, "the discount", states, actions) if by_state is None else by_state[:, None]
    least, greatest = table.min(), table.max()
    if not 0 <= least <= greatest < np.inf:
        table = np.broadcast_to(table, (len(states), spec.n_actions))
        state, action = np.argwhere(~((table >= 0) & (table < np.inf)))[0]
        complaint = f"the discount is {table[state, action]}, and must be finite and at least 0"
        raise spec.row_error(state, action, complaint)
    return float(least) if least == greatest else table.astype(np.float64)


def flattened(spec: Spec, given: Any) -> Any:
    """An array with a dimension for each of the states' axes becomes a vector. Anything else stays as it is."""
    space = spec.state_space
    if space and len(space) > 1 and isinstance(given, np.ndarray | list):
        array = given if isinstance(given, np.ndarray) else np.asarray(given, object)
        if array.shape == space.shape:
            return without_objects(array).ravel()[slice(None) if space.cells is None else space.cells]
    return given
