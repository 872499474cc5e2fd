"""The names of states and actions, as our files keep them and as tables show them."""

import contextlib
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ipi_petsc.model.spaces.labels import Labels, Objects
from ipi_petsc.model.spaces.space import StateSpace

_KINDS = ("state_labels", "action_labels")


def stored_names(owner: Any, stages: StateSpace | None = None) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A model's or a solution's labels and axes, as the facts and the arrays of one of our files."""
    facts: dict[str, Any] = {}
    arrays: dict[str, np.ndarray] = {}
    for space in filter(None, (owner.state_space, owner.action_space, stages)):
        axes, points = space.stored()
        facts = facts | axes
        arrays = arrays | points
    facts["objects"] = [kind for kind in _KINDS if isinstance(getattr(owner, kind), Objects)]
    for kind in _KINDS:
        labels = getattr(owner, kind) or ()
        facts[kind] = list(map(_encoded, labels) if kind in facts["objects"] else labels) or None
    return facts, arrays


def restored_names(facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    names: dict[str, Any] = {f"{kind}_space": StateSpace.restored(facts, arrays, kind) for kind in ("state", "action")}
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
    """For a table: the states' labels and their points on each axis, and the same for the actions."""
    columns = {"state": labels_at(owner.state_labels, states)}
    columns |= axis_columns(owner.state_space, states) if with_axes else {}
    if actions is None:
        return columns
    return columns | {"action": labels_at(owner.action_labels, actions)} | axis_columns(owner.action_space, actions)


def axis_columns(space: StateSpace | None, numbers: np.ndarray) -> dict[str, np.ndarray]:
    """They are blank for the state for "ended", and for number -1."""
    if space is None:
        return {}
    is_blank = (numbers < 0) | (numbers >= space.size)
    columns = {}
    for name, points in space.coordinates(np.where(is_blank, 0, numbers)).items():
        blank: Any = None if points.dtype.kind == "U" else np.nan
        columns[name] = np.where(is_blank, blank, points) if is_blank.any() else points
    return columns


def labels_at(labels: Labels | None, numbers: np.ndarray) -> np.ndarray:
    """Number -1 is None. Labels that are all integers, or all floats, give an array of that type."""
    has_none = numbers.min(initial=0) < 0
    if labels is None or isinstance(labels, range):
        named = numbers if labels is None else labels.start + labels.step * numbers
        return np.where(numbers < 0, None, named) if has_none else named  # type: ignore[call-overload]
    if not has_none and set(map(type, labels)) in ({int}, {float}):
        with contextlib.suppress(OverflowError):
            return np.array(labels, type(labels[0]))[numbers]
    return np.fromiter(itertools.chain(labels, [None]), object, len(labels) + 1)[numbers]
