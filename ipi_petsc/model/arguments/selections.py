"""Some states of a model, as users name them: a set, such as a target, or a distribution, such as a start."""

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from ipi_petsc.errors import OptionError, warn_of_input
from ipi_petsc.model.arguments.expressions import evaluate, has_operators
from ipi_petsc.model.arguments.frames import as_array, is_frame
from ipi_petsc.model.arguments.lookup import Names
from ipi_petsc.model.arguments.matrices import as_numbers
from ipi_petsc.model.arguments.of_points import flattened, of_all_states
from ipi_petsc.model.arguments.vectors import ROUNDED_SUM, column_of, in_order_of_states, refuse_too_many
from ipi_petsc.model.spaces.grid import Grid
from ipi_petsc.model.spaces.labels import UNKNOWN, as_python, listed
from ipi_petsc.model.spaces.points import point_of, written_by_axis
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.options import nearest_name


def mask_of(spec: Spec, given: Any, what: str) -> np.ndarray:
    """From a mask or a function that gives one, or from states: numbers, labels, points, sets or expressions."""
    if callable(given):
        given = of_all_states(spec, given, what)
        if given.dtype.kind != "b":
            raise OptionError(f"{what} must return True or False, not {given[0].item()!r}")
    return _Selector(spec, what).mask(flattened(spec, given))


def start_of(spec: Spec, given: Any) -> np.ndarray:
    """A distribution, from one over the states, from one state, or from a set, over which it is even.

    A function gives weights. Where next states are interpolated, so is a point between those of the axes.
    """
    if (between := point_between(spec, given)) is not None:
        assert spec.state_space is not None
        states, weights = Grid(spec.state_space, interpolate=True).corners(between, "start")
        return np.bincount(states.ravel(), weights.ravel(), spec.n_states)
    if callable(given):
        weights = of_all_states(spec, given, "start").astype(np.float64)
        given = weights / weights.sum() if weights.min() >= 0 and 0 < weights.sum() < np.inf else weights
    given = flattened(spec, given)
    selector = _Selector(spec, "start")
    chances = np.zeros(spec.n_states)
    refuse_too_many(given, spec, "start")
    if is_frame(given) and given.ndim == 1 and set(given.index) == set(spec.state_space or ()):
        given = given.to_dict()  # a row of a table, with a coordinate for each axis
    elif is_frame(given) and given.ndim == 2 and "probability" in given.columns:
        given = column_of(given, "probability", spec, "start")
    elif isinstance(given, np.ndarray) and not given.ndim:
        given = as_python(given[()])
    if isinstance(given, int | np.integer):
        chances[selector.numbered(np.array([given]))] = 1
    elif _is_set_of_states(spec, given):
        chosen = selector.mask(given)
        chances[chosen] = 1 / max(chosen.sum(), 1)
    elif isinstance(given, Mapping) and set(given) != set(spec.state_space or ()):
        axes = list(spec.state_space or ())
        if any(key in axes and not Names.of_states(spec).knows(key) for key in given):
            raise OptionError(
                f"start has {', '.join(map(str, given))}, but a point needs just the axes {', '.join(axes)}"
            )
        np.add.at(chances, selector.named(list(given)), as_numbers(list(given.values()), "start"))
    elif isinstance(given, list | np.ndarray) or hasattr(given, "to_numpy"):
        vector = np.asarray(in_order_of_states(given, spec, "start"), object if isinstance(given, list) else None)
        is_numeric = vector.dtype.kind in "biuf" or all(isinstance(item, Real | np.bool_) for item in vector.flat)
        if vector.shape not in ((spec.n_states,), (spec.n_live_states,)) or not is_numeric:
            raise OptionError(
                f"start has shape {vector.shape}: give one state (coordinates as a tuple), "
                f"or a probability for each of the {spec.n_states:,} states"
            )
        chances[: len(vector)] = vector
    else:
        chances[selector.named([given])] = 1
    if not (chances >= 0).all() or abs(chances.sum() - 1) > ROUNDED_SUM:
        raise OptionError(
            f"start must be probabilities that sum to 1, but has sum {chances.sum():.9g} and least {chances.min():g}"
        )
    return chances / chances.sum()


def point_between(spec: Spec, given: Any) -> list[np.ndarray] | None:
    """The coordinates of one point, if the model interpolates and no state has that name. An integer is a number."""
    if (
        spec.axis_ends is None
        or spec.state_space is None
        or not isinstance(given, Mapping | tuple | float | np.floating | str)
    ):
        return None
    point = point_of(spec.state_space, given)
    if point is None or Names.of_states(spec).knows(given) or (isinstance(given, str) and "=" not in given):
        return None
    return [np.array([coordinate]) for coordinate in point]


def _is_set_of_states(spec: Spec, given: Any) -> bool:
    """A number for each state is a distribution, and a tuple is one point."""
    if isinstance(given, str | range | set) or (
        isinstance(given, frozenset) and not Names.of_states(spec).knows(given)
    ):
        return True
    if not (isinstance(given, list | np.ndarray) or hasattr(given, "to_numpy")) or getattr(given, "ndim", 1) != 1:
        return False
    if getattr(getattr(given, "dtype", None), "kind", "O") == "f":
        return False
    items = given if isinstance(given, list) else listed(given)
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        return True
    if not all(isinstance(item, Real | np.bool_) for item in items):
        return True
    is_one_each = len(items) in (spec.n_states, spec.n_live_states)
    are_whole = all(isinstance(item, int | np.integer) for item in items)
    if are_whole and not is_one_each and len(items) == len(spec.state_space or ()) > 1:
        point = tuple(map(as_python, items))
        if Names.of_states(spec).knows(point):
            warn_of_input(f"start is read as the states with the numbers {list(point)}; for one point, give {point}")
    may_be_chances = is_one_each and (len(set(items)) < len(items) or sum(items) == 1)
    return are_whole and bool(items) and not may_be_chances


class _Selector:
    def __init__(self, spec: Spec, what: str) -> None:
        self._spec = spec
        self._names = Names.of_states(spec)
        self._what = what

    def mask(self, given: Any) -> np.ndarray:
        spec, what = self._spec, self._what
        if isinstance(given, range):
            self._refuse_long(given)
        if np.ma.is_masked(given):
            raise OptionError(f"{what} has masked entries: fill them in first")
        if hasattr(given, "to_numpy"):
            given = self._without_pandas(given)
        if isinstance(given, str | Mapping) or self._is_one_label(given):
            return self._of_items([given])
        if isinstance(given, tuple) and len(given) == len(spec.state_space or ()) > 1 and np.isscalar(given[0]):
            raise OptionError(f"{what}={given} has two readings: give {[given]} for a point, {list(given)} for numbers")
        if isinstance(given, Collection) and not hasattr(given, "__array__"):
            given = list(given)
            if not all(isinstance(item, int | float | np.number | np.bool_) for item in given):
                return self._of_items(given)
        array = np.atleast_1d(given)
        if array.dtype.kind in "UO" and array.ndim == 1:
            return self._of_objects(array.tolist())
        return self._of_array(array)

    def numbered(self, numbers: np.ndarray) -> np.ndarray:
        states = self._names.by_numbers(numbers, self._what)
        unknown = numbers[states == UNKNOWN]
        if len(unknown):
            number = unknown[0]
            raise OptionError(
                f"{self._what}: the model has no state {number}, which is out of range (0 to {self._spec.n_states - 1})"
            )
        return states

    def named(self, names: list[Any]) -> np.ndarray:
        states = self._names.by_names(names, self._what)
        is_unknown = states == UNKNOWN
        if is_unknown.any():
            place = int(is_unknown.argmax())
            raise self._unknown(names[place])
        return states

    def _is_one_label(self, given: Any) -> bool:
        is_collection = isinstance(given, tuple | frozenset) and self._spec.state_labels is not None
        return is_collection and self._names.by_labels([given])[0] != UNKNOWN

    def _refuse_long(self, given: range) -> None:
        """It takes no memory until it is made an array."""
        if given[self._spec.n_states :]:
            raise OptionError(
                f"{self._what} runs from {given[0]:,} to {given[-1]:,}, which is out of range "
                f"for a model of {self._spec.n_states:,} states"
            )

    def _without_pandas(self, given: Any) -> np.ndarray:
        """A mask goes by its index. The index of a list of states says nothing."""
        if not is_frame(given):
            return as_array(given, self._what)
        if given.ndim == 2 and given.shape[1] == 1:
            given = given.iloc[:, 0]
        elif given.ndim == 2:
            import pandas as pd

            if all(isinstance(axis, pd.RangeIndex) and axis.step == 1 and not axis.start for axis in given.axes):
                return as_array(pd.Series(given.to_numpy().ravel()), self._what)
            given = pd.Series(given.to_numpy().ravel(), pd.MultiIndex.from_product(given.axes))
        array = as_array(given, self._what)
        return in_order_of_states(given, self._spec, self._what) if array.dtype.kind == "b" else array

    def _of_objects(self, items: list[Any]) -> np.ndarray:
        are_flags = all(isinstance(item, bool | np.bool_) for item in items)
        return self._of_array(np.array(items)) if are_flags else self._of_items(items)

    def _of_array(self, array: np.ndarray) -> np.ndarray:
        spec, what = self._spec, self._what
        mask = np.zeros(spec.n_states, bool)
        if array.dtype.kind == "b":
            if array.size not in (spec.n_states, spec.n_live_states):
                raise OptionError(
                    f"{what} is a mask of shape {array.shape}, but the model has {spec.n_states:,} states"
                )
            mask[: array.size] = array.ravel()
            return mask
        may_be_names = array.dtype.kind == "f" and bool(spec.state_labels or spec.state_space)
        if array.size and ((array.dtype.kind not in "iu" and not may_be_names) or array.ndim > 1):
            raise OptionError(f"{what} must be the numbers of states, a boolean mask or a name, not {array!r:.60}")
        is_one_each = array.size in (spec.n_states, spec.n_live_states) and array.size > 2
        if is_one_each and np.isin(array, (0, 1)).all():
            raise OptionError(f"{what} has a 0 or 1 for each state: if it is a mask, make it boolean")
        if array.size:
            mask[self.named(listed(array)) if may_be_names else self.numbered(array)] = True
        return mask

    def _of_items(self, items: list[Any]) -> np.ndarray:
        mask = np.zeros(self._spec.n_states, bool)
        numbers = []
        names = []
        for item in items:
            if isinstance(item, int | np.integer) and abs(int(item)) < 2**63:
                numbers.append(item)
            elif isinstance(item, str) and item in self._spec.state_sets:
                mask[self._set(item)] = True
            elif isinstance(item, str) and has_operators(item) and not self._names.knows(item):
                mask |= evaluate(item, self._of_name, self._what)
            elif isinstance(item, str) and "," in item and not self._names.knows(item) and not self._is_point(item):
                mask |= self._of_items([part.strip() for part in item.split(",")])
            else:
                names.append(item)
        mask[self.numbered(np.array(numbers, np.int64))] = True
        mask[self.named(names)] = True
        return mask

    def _is_point(self, text: str) -> bool:
        return self._spec.state_space is not None and written_by_axis(self._spec.state_space, text) is not None

    def _of_name(self, name: str, is_quoted: bool) -> np.ndarray:
        if not is_quoted or name in self._spec.state_sets:
            return self._of_items([name])
        mask = np.zeros(self._spec.n_states, bool)
        mask[self.named([name])] = True
        return mask

    def _set(self, name: str) -> np.ndarray:
        states = self._spec.state_sets[name]
        labels = self._spec.state_labels
        is_label = labels is not None and not isinstance(labels, range) and name in labels
        if is_label and states.tolist() != [state := (labels or ()).index(name)]:
            warn_of_input(f"{self._what}: {name!r} is read as the set; for the state, give its number, {state}")
        return states

    def _unknown(self, name: Any) -> OptionError:
        sets = self._spec.state_sets
        if not isinstance(name, str) or "=" in name or name.lstrip("-").isdecimal():
            return OptionError(f"{self._what}: the model has no state {name!r:.80}; {self._names.hint(name)}")
        known = f"its sets are {', '.join(map(repr, sets))}" if sets else "it has no state_sets"
        nearest = nearest_name(name, map(str, (self._spec.state_labels or ())[:10_000]), 0.6)
        return OptionError(
            f"{self._what}: the model has no set of states and no state called {name!r:.80}; {known}"
            + (f"; the nearest state is {nearest!r}" if nearest else "")
        )
