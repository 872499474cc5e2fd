"""What states and actions are called: finding them by name, and keeping their names in our files."""

import functools
import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ipi_petsc.errors import InputWarning, ModelError, OptionError
from ipi_petsc.model.space import StateSpace
from ipi_petsc.model.spec import Labels, Objects, Spec
from ipi_petsc.runtime.options import nearest_name

_KINDS = ("state_labels", "action_labels")


class Finder:
    """From the labels of states or of actions to their numbers. Without labels, the numbers are the labels."""

    def __init__(self, labels: Labels | None, count: int) -> None:
        self._labels = range(count) if labels is None else labels

    @functools.cached_property
    def _numbers(self) -> dict[Any, int]:
        return {label: number for number, label in enumerate(self._labels)}

    @functools.cached_property
    def _by_text(self) -> dict[str, int]:
        return {str(label): number for number, label in enumerate(self._labels)}

    def find(self, name: Any) -> int | None:
        name = name.item() if isinstance(name, np.generic) else name
        if isinstance(self._labels, range):
            is_number = name.removeprefix("-").isdecimal() if isinstance(name, str) else isinstance(name, int)
            return self._labels.index(int(name)) if is_number and int(name) in self._labels else None
        try:
            return self._numbers[name]
        except (KeyError, TypeError):
            return self._by_text.get(str(name))

    def hint(self, name: Any) -> str:
        if isinstance(self._labels, range):
            return f"they are numbered from {self._labels[0]} to {self._labels[-1]}"
        return f"the nearest is {nearest_name(str(name), map(str, self._labels[:10_000]))!r}"


def state_by_name(spec: Spec, states: Finder, name: Any) -> int | None:
    """By its label, or by its coordinates as a tuple or a dict."""
    space = spec.state_space
    if space and isinstance(name, Mapping):
        if set(name) != set(space):
            raise OptionError(f"a state needs a point on each of the axes {', '.join(space)}, not {name!r:.80}")
        name = tuple(name[axis] for axis in space)
    elif space and len(space) == 1 and isinstance(name, float) and spec.state_labels is None:
        name = (name,)
    elif (found := states.find(name)) is not None or not (space and isinstance(name, tuple)):
        return found
    try:
        return int(space.index(*name))
    except (ModelError, TypeError) as error:
        raise OptionError(f"the model has no state {name!r:.80}: {error}") from None


def warn_if_also_names(spec: Spec, states: np.ndarray, what: str) -> None:
    """Whole numbers count from 0, whatever the states' labels or their points on a single axis are."""
    names: Any = spec.state_labels
    given, way = states[:100].tolist(), "label, give it as text, like '{}'"
    if names is None and spec.state_space and len(spec.state_space) == 1:
        (names,), way = spec.state_space.values(), "point, give it as a tuple, like ({},)"
    if names is None or not isinstance(names[0], int | np.number) or max(given) >= len(names):
        return
    if all(state in names for state in given):
        for state in [state for state in given if names[state] != state][:1]:
            message = f"{what} is read as a number, counting from 0, so {state} is the one labelled {names[state]}"
            warnings.warn(f"{message}; to go by {way.format(state)}", InputWarning, stacklevel=2)


def stored_names(owner: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A model's or a solution's labels and axes, as the facts and the arrays of one of our files."""
    axes, arrays = owner.state_space.stored() if owner.state_space else ({}, {})
    facts: dict[str, Any] = dict(axes)
    facts["objects"] = [kind for kind in _KINDS if isinstance(getattr(owner, kind), Objects)]
    for kind in _KINDS:
        labels = getattr(owner, kind) or ()
        facts[kind] = list(map(_encoded, labels) if kind in facts["objects"] else labels) or None
    return facts, arrays


def restored_names(facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    names: dict[str, Any] = {"state_space": StateSpace.restored(facts, arrays)}
    for kind in _KINDS:
        labels = facts[kind]
        names[kind] = Objects(map(_decoded, labels)) if kind in facts.get("objects", ()) else labels and tuple(labels)
    return names


def _encoded(label: Any) -> Any:
    """Files hold no code, so an object of any other class becomes its text."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, tuple):
        return list(map(_encoded, label))
    if isinstance(label, frozenset):
        return {"set": list(map(_encoded, label))}
    return label if label is None or isinstance(label, str | int | float) else str(label)


def _decoded(stored: Any) -> Any:
    if isinstance(stored, dict):
        return frozenset(map(_decoded, stored["set"]))
    return tuple(map(_decoded, stored)) if isinstance(stored, list) else stored


def named_columns(owner: Any, states: np.ndarray, actions: np.ndarray | None, with_axes: bool = True) -> dict[str, Any]:
    """For a table: the states' labels, their points on each axis, and the actions' labels."""
    columns, space = {"state": labels_at(owner.state_labels, states)}, owner.state_space
    if space and with_axes:
        has_ended = states >= space.size
        for name, points in space.coordinates(np.where(has_ended, 0, states)).items():
            blank: Any = None if points.dtype.kind == "U" else np.nan
            columns[name] = np.where(has_ended, blank, points) if has_ended.any() else points
    return columns if actions is None else columns | {"action": labels_at(owner.action_labels, actions)}


def labels_at(labels: Labels | None, numbers: np.ndarray) -> np.ndarray:
    """Number -1 is None."""
    if numbers.min(initial=0) >= 0 and (labels is None or isinstance(labels, range)):
        return numbers if labels is None else labels.start + labels.step * numbers
    labels = range(numbers.max() + 1) if labels is None else labels
    return np.fromiter(itertools.chain(labels, [None]), object, len(labels) + 1)[numbers]
