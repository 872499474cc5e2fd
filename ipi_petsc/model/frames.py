"""pandas objects among a model's arrays: put in one order by their labels, or refused."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ipi_petsc.errors import InputWarning, ModelError
from ipi_petsc.model.spec import Spec

_BY_POSITION = "to go by position, pass .to_numpy()"


def is_frame(item: Any) -> bool:
    """Without importing pandas, which is slow."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(item, pandas.DataFrame | pandas.Series)


def _key(label: Any) -> str:
    """1, 1.0 and "1" are one label, as files spell them."""
    if isinstance(label, tuple):
        return str(tuple(map(_key, label)))
    return str(int(label) if isinstance(label, float | np.floating) and float(label).is_integer() else label)


class _Axis:
    """The order of the states or of the actions: that of the given labels, or else of the first frame."""

    def __init__(self, what: str, labels: Sequence[Any] | None) -> None:
        self._what, self.labels = what, labels

    def order(self, index: Any, name: str) -> np.ndarray:
        """Where in ``index`` each of the labels is."""
        places = {_key(label): place for place, label in enumerate(index)}
        numbers = [str(number) for number in range(len(index))]
        if len(places) < len(index):
            raise ModelError(
                f"{name} has the {self._what} {index[index.duplicated()][:1].tolist()} twice; {_BY_POSITION}"
            )
        wanted = None if self.labels is None else list(map(_key, self.labels))
        if wanted is None or set(wanted) != set(places) or type(index).__name__ == "RangeIndex":
            if set(places) == set(numbers):
                return np.array([places[number] for number in numbers], np.int64)
            if wanted is None:
                self.labels = index.tolist()
                return np.arange(len(index))
        for label in set(places).difference(wanted):
            known = ", ".join(wanted[:5]) + ", ..." * (len(wanted) > 5)
            raise ModelError(f"{name} has the label {label!r}, which is no {self._what} ({known}); {_BY_POSITION}")
        for label in set(wanted).difference(places):
            raise ModelError(f"{name} lacks the {self._what} {label!r}")
        return np.array([places[label] for label in wanted], np.int64)

    def doubt(self, index: Any, name: str, is_pivot: bool) -> None:
        """Nothing can check the order of these labels, and pandas sorts the axes that it names."""
        is_text = all(isinstance(label, str) for label in index)
        if (
            self.labels is not None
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
        warnings.warn(message, InputWarning, stacklevel=6)


def without_frames(
    transitions: Any, payoffs: Any, facts: dict[str, Any], action_axis: int | None, local: bool, name: str = ""
) -> tuple[Any, Any, dict[str, Any]]:
    """Plain arrays in the order of the labels. A dict names the actions, and frames lend their labels to the model."""
    if not _has_labels(transitions) and not _has_labels(payoffs):
        return transitions, payoffs, facts
    states, actions = (_Axis(what, _listed(facts.get(f"{what}_labels"))) for what in ("state", "action"))
    name = name or ("rewards" if facts["maximize"] else "costs")
    if local:
        if any(not _is_plain(axis) for item in (transitions, payoffs) for axis in _axes_of(item)):
            raise ModelError(f"with local=True, frames cannot be aligned by label; {_BY_POSITION}")
        return transitions, payoffs, facts
    transitions = _like_transitions(transitions, "P", states, actions, action_axis)
    if is_frame(payoffs) and not (payoffs.ndim == 2 and _is_by_pair(payoffs.index, states) and payoffs.shape[1] > 1):
        payoffs = _payoff_table(payoffs, name, states, actions)
    else:
        payoffs = _like_transitions(payoffs, name, states, actions, action_axis)
    return transitions, payoffs, facts | {"state_labels": states.labels, "action_labels": actions.labels}


def _listed(labels: Any) -> Any:
    return labels if labels is None or isinstance(labels, str | range) or not np.iterable(labels) else list(labels)


def _has_labels(given: Any) -> bool:
    is_dict = isinstance(given, Mapping) and not hasattr(given, "shape")  # a dok matrix is a dict too
    return is_dict or is_frame(given) or (isinstance(given, list | tuple) and any(map(is_frame, given)))


def _axes_of(given: Any) -> list[Any]:
    return [
        axis for item in (given if isinstance(given, list | tuple) else [given]) if is_frame(item) for axis in item.axes
    ]


def _is_plain(index: Any) -> bool:
    return index.dtype.kind in "iu" and index.is_monotonic_increasing


def _is_by_pair(index: Any, states: _Axis) -> bool:
    """Two levels are (state, action), unless the states themselves are such tuples."""
    return index.nlevels == 2 and not (states.labels is not None and isinstance(states.labels[0], tuple))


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
    if type(frame.columns).__name__ == "RangeIndex" and row_axis is states and not _is_plain(frame.index):
        # Columns without labels follow the rows.
        return frame.to_numpy()[rows][:, rows if frame.shape[0] == frame.shape[1] else slice(None)]
    return frame.to_numpy()[rows][:, states.order(frame.columns, name)]


def _payoff_table(frame: Any, name: str, states: _Axis, actions: _Axis) -> np.ndarray:
    if _is_by_pair(frame.index, states):
        return frame.to_numpy()[_pair_order(frame.index, name, states, actions)]
    if states.labels is not None and len(frame) != len(states.labels) and _is_plain(frame.index):
        return frame.to_numpy()  # one for each pair, or of the wrong shape
    is_pivot = frame.ndim == 2 and None not in (frame.index.name, frame.columns.name)
    states.doubt(frame.index, name, is_pivot)
    table = frame.to_numpy()[states.order(frame.index, name)]
    if frame.ndim == 1 or frame.shape[1] == 1:
        return table
    actions.doubt(frame.columns, name, is_pivot)
    return table[:, actions.order(frame.columns, name)]


def pairs_without_frames(
    states: Any, actions: Any, transitions: Any, payoffs: Any, facts: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """For a list of pairs, whose rows go by position: the frames must agree on it."""
    indexes = [item.index for item in (states, actions, transitions, payoffs) if is_frame(item)]
    for index in indexes[1:]:
        if not index.equals(indexes[0]) and len(index) == len(indexes[0]) and set(index) == set(indexes[0]):
            raise ModelError(f"the frames have the same rows in different orders; sort them alike or, {_BY_POSITION}")
    if not is_frame(transitions) or transitions.ndim != 2:
        return transitions, facts
    axis = _Axis("state", _listed(facts["state_labels"]))
    return transitions.to_numpy()[:, axis.order(transitions.columns, "P")], facts | {"state_labels": axis.labels}


def in_order_of_states(given: Any, labels: Sequence[Any] | None, name: str) -> Any:
    """A user's vector over the states."""
    if not is_frame(given) or given.ndim != 1:
        return given
    if labels is not None and len(given) == len(labels) - 1:
        labels = labels[:-1]  # without the state for "ended"
    return given.to_numpy()[_Axis("state", labels).order(given.index, name)]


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
    labels = spec.state_labels and spec.state_labels[: max(len(given), spec.n_states - spec.can_end)]
    facts = {"state_labels": labels, "action_labels": spec.action_labels}
    _, table, found = without_frames(None, given, facts, None, False, name)
    if (found["state_labels"] and not labels) or (found["action_labels"] and not spec.action_labels):
        raise ModelError(f"{name} has labels, and the model has none to match them with; {_BY_POSITION}")
    return table
