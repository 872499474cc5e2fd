"""A user's vector over the states of a model, in the model's order."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ipi_petsc.errors import InputError, OptionError, warn_of_input
from ipi_petsc.model.arguments.frames import as_array, is_frame
from ipi_petsc.model.arguments.lookup import BY_POSITION, Names
from ipi_petsc.model.arguments.of_points import flattened, of_all_states
from ipi_petsc.model.model import Model
from ipi_petsc.model.spaces.labels import UNKNOWN, listed
from ipi_petsc.model.spaces.points import states_of_rows
from ipi_petsc.model.spec import Spec

ROUNDED_SUM = 1e-5  # by which the probabilities of a start or a policy may miss 1


def in_order_of_states(given: Any, spec: Spec, what: str) -> Any:
    """A pandas Series as an array, by its index. Anything else has no labels, and stays in its order."""
    refuse_too_many(given, spec, what)
    if not hasattr(given, "to_numpy") or getattr(given, "ndim", 1) != 1:
        return given
    if not is_frame(given):
        return as_array(given, what)
    order = Names.of_states(spec).order(given.index, what)
    if order is None:
        warn_of_input(f"{what} has labels or points that the model lacks, so its order was kept; {BY_POSITION}")
    return as_array(given, what)[slice(None) if order is None else order]


def refuse_too_many(given: Any, spec: Spec, what: str) -> None:
    """A range takes no memory until it is made an array."""
    if isinstance(given, range) and given[spec.n_states * spec.n_actions :]:
        count = (given[-1] - given[0]) // given.step + 1
        raise OptionError(f"{what} has {count:,} entries, but the model has {spec.n_states:,} states")


def column_of(frame: Any, column: Any, spec: Spec, what: str) -> Any:
    """Of a table with a row for each state, as a Series whose index says which state that is."""
    space = spec.state_space
    if "state" in frame.columns and "state" not in (space or ()):
        frame = frame.set_index("state")
    elif space and len(space) > 1 and "state" in space and "state" not in frame.columns and frame.index.name == "state":
        frame = frame.reset_index()  # in a solution's table, an axis of that name has taken the index
    if space and set(space) <= set(frame.columns) and (spec.state_labels is None or frame.index.name is None):
        at_points = frame.dropna(subset=list(space))  # the state for "ended" has no point
        if states_of_rows(space, {axis: listed(at_points[axis]) for axis in space}, space.size, what) is not None:
            return at_points.set_index(list(space))[column]
    return frame[column]


def values_of(spec: Spec, given: Any, what: str) -> np.ndarray:
    """From a number, a vector, a dict, a function, a solution or its table. "ended" may be left out."""
    given = of_all_states(spec, given, what) if callable(given) else flattened(spec, given)
    if hasattr(type(given), "labelled_policy"):  # a Solution
        order = Names.of_states(spec).order_of(given, what)
        return in_order(given.value, order, what)
    if is_frame(given) and given.ndim == 2 and "value" in given.columns:
        given = column_of(given, "value", spec, what)
    if isinstance(given, Mapping):
        given = _from_dict(given, spec, what)
    try:
        return np.asarray(in_order_of_states(given, spec, what), dtype=np.float64)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise OptionError(f"{what} must be a number or a vector of numbers ({error})") from error


def in_order(array: np.ndarray, order: np.ndarray | None, what: str) -> np.ndarray:
    """An array of a solution, which has the states along its last axis."""
    if order is not None and array.shape[-1] < len(order):
        raise OptionError(f"{what} covers only one rank's states, and the model has another order: use its gathered()")
    return array if order is None else array[..., order]


def states_of_keys(given: Mapping[Any, Any], spec: Spec, what: str) -> np.ndarray:
    """For a dict that has each state once, but perhaps not that for "ended"."""
    names = Names.of_states(spec)
    keys = list(given)
    states = names.by_names(keys, f"a key of {what}")
    is_unknown = states == UNKNOWN
    if is_unknown.any():
        place = int(is_unknown.argmax())
        raise OptionError(f"{what} has the unknown state {keys[place]!r:.80}; {names.hint(keys[place])}")
    if miscounted := first_not_once(states, spec):
        raise OptionError(f"{what} has {miscounted[1]} entries for {miscounted[0]}, and needs one")
    return states


def first_not_once(states: np.ndarray, spec: Spec) -> tuple[str, int] | None:
    """The name and the count of a state that is missing or repeated. That for "ended" may be missing."""
    counts = np.bincount(states, minlength=spec.n_states)
    counts[-1] += spec.can_end and not counts[-1]
    return next(((spec.state_name(state), counts[state]) for state in np.flatnonzero(counts != 1)[:1].tolist()), None)


def _from_dict(given: Mapping[Any, Any], spec: Spec, what: str) -> list[Any]:
    values = list(given.values())
    return [values[place] for place in np.argsort(states_of_keys(given, spec, what))]


def own_values(model: Model, given: Any, what: str, allows_infinity: bool = False) -> np.ndarray:
    """This rank's part of ``values_of``. Collective."""
    with model.comm.failing_together():
        numbers = values_of(model.spec, given, what)
        if (faulty := np.isnan(numbers) if allows_infinity else ~np.isfinite(numbers)).any():
            place = int(np.flatnonzero(faulty)[0])
            name = f" ({model.spec.state_name(place)})" if callable(given) else ""
            raise OptionError(f"{what} is not finite at index {place}{name}")
        return own_part(model, numbers, what) if numbers.ndim else np.full(len(model.owned), numbers)


def own_start(model: Model, given: Any, what: str) -> np.ndarray:
    """A V to start from. The infinities of an earlier answer count as 0. Collective."""
    start = own_values(model, given, what, allows_infinity=True)
    return np.where(np.isinf(start), 0.0, start)


def own_costs_to_go(model: Model, given: Any) -> np.ndarray:
    """This rank's part of a V that the Bellman operator is to be applied to, in costs. Collective."""
    model.spec.require_discount()
    model.spec.require_payoffs()
    return model.signed(own_values(model, given, "value", allows_infinity=True))


def own_part(model: Model, vector: np.ndarray, what: str) -> np.ndarray:
    owned = model.owned
    if model.spec.can_end and vector.shape == (model.n_states - 1,):
        vector = np.append(vector, vector.dtype.type(0))
    if vector.shape == (model.n_states,):
        return vector[owned.start : owned.stop]
    if vector.shape == (len(owned),):
        return vector
    raise OptionError(f"{what} has shape {vector.shape}, but the model has {model.n_states} states")
