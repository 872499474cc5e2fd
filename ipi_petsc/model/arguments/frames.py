"""pandas objects among a model's arrays: put in one order by their labels, or refused."""

import dataclasses
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError, OptionError, warn_of_input
from ipi_petsc.model.arguments.lookup import BY_POSITION, Names
from ipi_petsc.model.description import Description
from ipi_petsc.model.spaces.labels import UNKNOWN, as_python, listed, refuse_unordered
from ipi_petsc.model.spaces.space import StateSpace
from ipi_petsc.model.spec import Spec


def is_frame(item: Any) -> bool:
    """Without importing pandas, which is slow."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(item, pandas.DataFrame | pandas.Series)


def as_array(column: Any, what: str) -> np.ndarray:
    """The entries of a Series, an Index or a pandas array, in NumPy's own type where a nullable one holds them."""
    import pandas as pd

    array = np.asarray(column.to_numpy())
    if array.dtype.kind == "O":
        is_missing = pd.isna(array)
        if is_missing.any():
            place = int(is_missing.argmax())
            where = f"{as_python(column.index[place])!r:.60}" if is_frame(column) else f"position {place}"
            raise OptionError(f"{what} has a missing value at {where}")
        if pd.api.types.infer_dtype(array) in ("boolean", "integer", "floating", "mixed-integer-float"):
            return np.array(array.tolist())
    return array


class _Axis:
    """The order of the states or of the actions: that of the given labels or axes, or else of the first frame."""

    def __init__(self, what: str, labels: Any, space: StateSpace | None = None, of_model: Spec | None = None) -> None:
        """``of_model`` is given if the model exists, so that a frame cannot lend it labels."""
        self._what = what
        self._space = space
        self._exists = of_model is not None
        self._can_end = bool(of_model and of_model.can_end and what == "state")
        refuse_unordered(labels, f"{what}_labels")
        is_sequence = np.iterable(labels) and not isinstance(labels, str | range | tuple)
        self.labels = listed(labels) if is_sequence else labels

    def names(self, count: int) -> Names:
        """``count`` serves if nothing else says how many there are."""
        if not isinstance(self.labels, Sequence | None) or isinstance(self.labels, str):
            raise ModelError(f"{self._what}_labels must be a sequence with one label for each {self._what}")
        count = self._space.size + self._can_end if self._space else count
        count = count if self.labels is None else len(self.labels)
        return Names(self._what, count, self.labels, self._space, self._can_end)

    def order(self, index: Any, name: str) -> np.ndarray:
        """Where in ``index`` each of them is."""
        order = self.names(len(index)).order(index, name)
        is_by_axes = self._space is not None and set(index.names) == set(self._space)
        if order is None:
            if self._exists:
                raise ModelError(f"{name} has labels, and the model has none to match them with; {BY_POSITION}")
            if is_by_axes:
                warn_of_input(f"the index of {name} is not the points of {self._what}_space, so it goes by position")
            order = np.arange(len(index))
        if self.labels is None and not self._exists and not Names(self._what, len(index), None).is_listed_by(index):
            in_order = index.reorder_levels(list(self._space or ())) if is_by_axes and index.nlevels > 1 else index
            self.labels = listed(in_order[order])
        return order

    def doubt(self, index: Any, name: str, is_pivot: bool) -> None:
        """Nothing can check the order of these labels, and pandas sorts the axes that it names."""
        is_text = all(isinstance(label, str) for label in index)
        if (
            self.labels is not None
            or self.names(len(index)).is_listed_by(index)
            or index.name is None
            or len(index) < 2
            or not is_text
            or list(index) != sorted(index)
        ):
            return
        message = (
            f"the {self._what}s of {name} are in alphabetical order, as pandas sorts them, and P has no labels to "
            f"check that against: give {self._what}_labels in the order of P"
        )
        if is_pivot:
            raise ModelError(message)
        warn_of_input(message)


def without_frames(
    transitions: Any, payoffs: Any, given: Description, action_axis: int | None, local: bool
) -> tuple[Any, Any, Description]:
    """Arrays in the order of the labels. A dict names the actions, and frames lend their labels to the model."""
    if not _has_labels(transitions) and not _has_labels(payoffs):
        return transitions, payoffs, given
    states, actions = _axes_in(given)
    name = given.payoffs_name
    if local:
        if any(not _is_unlabelled(axis) for item in (transitions, payoffs) for axis in _axes_of(item)):
            raise ModelError(f"with local=True, frames cannot be aligned by label; {BY_POSITION}")
        return transitions, payoffs, given
    transitions = _like_transitions(transitions, "P", states, actions, action_axis)
    payoffs = _payoffs(payoffs, name, states, actions, action_axis)
    return transitions, payoffs, dataclasses.replace(given, state_labels=states.labels, action_labels=actions.labels)


def _axes_in(given: Description) -> tuple[_Axis, _Axis]:
    states = _Axis("state", given.state_labels, given.state_space)
    return states, _Axis("action", given.action_labels, given.action_space)


def _payoffs(given: Any, name: str, states: _Axis, actions: _Axis, action_axis: int | None) -> Any:
    if is_frame(given) and not (given.ndim == 2 and _is_by_pair(given.index, states) and given.shape[1] > 1):
        return _payoff_table(given, name, states, actions)
    return _like_transitions(given, name, states, actions, action_axis)


def _has_labels(given: Any) -> bool:
    is_dict = isinstance(given, Mapping) and not hasattr(given, "shape")  # a dok matrix is a dict too
    return is_dict or is_frame(given) or (isinstance(given, list | tuple) and any(map(is_frame, given)))


def _axes_of(given: Any) -> list[Any]:
    return [
        axis for item in (given if isinstance(given, list | tuple) else [given]) if is_frame(item) for axis in item.axes
    ]


def _is_unlabelled(index: Any) -> bool:
    return index.dtype.kind in "iu" and index.is_monotonic_increasing


def _is_by_pair(index: Any, states: _Axis) -> bool:
    """Two levels are (state, action), unless the states themselves are such tuples or points."""
    if index.nlevels != 2 or (states.labels and isinstance(states.labels[0], tuple)):
        return False
    return not states.names(len(index)).is_listed_by(index)


def _pair_order(index: Any, name: str, states: _Axis, actions: _Axis) -> np.ndarray:
    if "action" in str(index.names[0]).lower():
        index = index.swaplevel()
    levels = [index.get_level_values(level) for level in range(2)]
    distinct = [level.unique() for level in levels]
    if index.has_duplicates or len(index) != len(distinct[0]) * len(distinct[1]):
        raise ModelError(f"{name} needs one row for each state and action; for a list of transitions use ipi.load")
    state, action = (
        np.argsort(axis.order(labels, name))[labels.get_indexer(level)]
        for axis, labels, level in zip((states, actions), distinct, levels, strict=True)
    )
    return np.argsort(state * len(distinct[1]) + action)


def _like_transitions(given: Any, name: str, states: _Axis, actions: _Axis, action_axis: int | None) -> Any:
    if not _has_labels(given):
        return given
    if isinstance(given, Mapping):
        import pandas as pd

        items = list(given.values())
        given = [items[i] for i in actions.order(pd.Index(list(given), tupleize_cols=False), name)]
        given = [item if hasattr(item, "shape") else np.asarray(item) for item in given]
    if is_frame(given):
        return _matrix(given, name, states, actions, states)
    is_by_state = action_axis == 1 or any(is_frame(item) and item.shape[0] != item.shape[-1] for item in given)
    axis = actions if is_by_state else states
    return [
        _matrix(item, f"{name}[{i}]", states, actions, axis) if is_frame(item) else item for i, item in enumerate(given)
    ]


def _matrix(frame: Any, name: str, states: _Axis, actions: _Axis, row_axis: _Axis) -> np.ndarray:
    if frame.ndim == 1:
        return frame.to_numpy()[row_axis.order(frame.index, name)]
    if any(str(column).lower().replace("_", "") in ("probability", "nextstate") for column in frame.columns):
        raise ModelError(f"{name} is a table of transitions: read it with ipi.load(frame, discount=...)")
    if frame.index.nlevels == 2 and frame.columns.nlevels == 1:
        rows: Any = _pair_order(frame.index, name, states, actions)
    elif row_axis is states and frame.shape[0] != frame.shape[1]:
        rows = slice(None)  # row s*m + a
    else:
        rows = row_axis.order(frame.index, name)
    if type(frame.columns).__name__ == "RangeIndex" and row_axis is states and not _is_unlabelled(frame.index):
        # Columns without labels follow the rows.
        return frame.to_numpy()[rows][:, rows if frame.shape[0] == frame.shape[1] else slice(None)]
    return frame.to_numpy()[rows][:, states.order(frame.columns, name)]


def _payoff_table(frame: Any, name: str, states: _Axis, actions: _Axis) -> np.ndarray:
    if _is_by_pair(frame.index, states):
        return frame.to_numpy()[_pair_order(frame.index, name, states, actions)]
    names = states.names(len(frame))
    if len(frame) not in (names.count, names.count - names.can_end) and _is_unlabelled(frame.index):
        return frame.to_numpy()  # one for each pair, or of the wrong shape
    is_pivot = frame.ndim == 2 and None not in (frame.index.name, frame.columns.name)
    states.doubt(frame.index, name, is_pivot)
    table = frame.to_numpy()[states.order(frame.index, name)]
    if frame.ndim == 1 or frame.shape[1] == 1:
        return table
    actions.doubt(frame.columns, name, is_pivot)
    return table[:, actions.order(frame.columns, name)]


def pairs_without_frames(
    states: Any, actions: Any, transitions: Any, payoffs: Any, given: Description
) -> tuple[Any, Any, Description]:
    """For a list of pairs, whose rows go by position: the frames must agree on it."""
    indexes = [item.index for item in (states, actions, transitions, payoffs) if is_frame(item)]
    for index in indexes[1:]:
        if not index.equals(indexes[0]) and len(index) == len(indexes[0]) and set(index) == set(indexes[0]):
            raise ModelError(f"the frames have the same rows in different orders; sort them alike or, {BY_POSITION}")
    if not indexes:
        return transitions, payoffs, given
    state_axis, action_axis = _axes_in(given)
    if is_frame(transitions) and transitions.ndim == 2:
        transitions = transitions.to_numpy()[:, state_axis.order(transitions.columns, "P")]
    if is_frame(payoffs) and payoffs.ndim == 1 and not any(payoffs.index.equals(other) for other in indexes[:-1]):
        name = given.payoffs_name
        payoffs = _for_listed_pairs(payoffs, name, np.asarray(states), np.asarray(actions), state_axis, action_axis)
    return transitions, payoffs, dataclasses.replace(given, state_labels=state_axis.labels)


def _for_listed_pairs(
    series: Any, name: str, states: np.ndarray, actions: np.ndarray, state_axis: _Axis, action_axis: _Axis
) -> np.ndarray:
    """A Series whose index names the pairs or the states goes by that, and any other by position."""
    index = series.index
    payoffs = series.to_numpy()
    if states.ndim != 1 or states.shape != actions.shape or not {states.dtype.kind, actions.dtype.kind} <= set("iu"):
        return payoffs
    state_names = state_axis.names(int(states.max(initial=0)) + 1)
    action_names = action_axis.names(int(actions.max(initial=0)) + 1)
    if _is_by_pair(index, state_axis):
        index = index.swaplevel() if "action" in str(index.names[0]).lower() else index
        named = [names.by_labels(index.get_level_values(i)) for i, names in enumerate((state_names, action_names))]
        wanted, given = (np.lexsort(pairs[::-1]) for pairs in ([states, actions], named))
        if np.array_equal([states[wanted], actions[wanted]], [named[0][given], named[1][given]]):
            return payoffs[given[np.argsort(wanted)]]
        if all((numbers != UNKNOWN).all() for numbers in named):
            warn_of_input(f"the index of {name} has other pairs than are listed, and was not used; {BY_POSITION}")
        return payoffs
    is_row_number = len(index) == len(states) and index.dtype.kind in "iu"
    if len(index) != state_names.count or is_row_number or not 0 <= states.min() <= states.max() < len(index):
        return payoffs
    if len(index) == len(states) and not state_names.is_listed_by(index):
        return payoffs
    order = state_names.order(index, name)
    return payoffs if order is None else payoffs[order][states]


def in_order_of_numbers(given: Any, name: str) -> Any:
    """A frame for a model without labels, as an array. Labels that are not the numbers go by position."""
    if not is_frame(given):
        return given
    table = given.to_numpy()[_Axis("state", None).order(given.index, name)]
    return table if given.ndim == 1 else table[:, _Axis("action", None).order(given.columns, name)]


def in_order_of_pairs(given: Any, spec: Spec, name: str) -> Any:
    """A user's table over the states, or the states and actions, of a model that exists."""
    if not is_frame(given):
        return given
    states = _Axis("state", spec.state_labels, spec.state_space, spec)
    return _payoffs(given, name, states, _Axis("action", spec.action_labels, spec.action_space, spec), None)
