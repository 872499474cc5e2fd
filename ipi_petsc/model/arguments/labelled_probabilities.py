"""Probabilities that carry labels, put in the order of the values that they are for."""

from collections.abc import Mapping, ValuesView
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError, warn_of_input
from ipi_petsc.model.arguments.frames import is_frame
from ipi_petsc.model.arguments.lookup import BY_POSITION
from ipi_petsc.model.spaces.labels import UNKNOWN, LabelIndex, listed


def has_labels(chances: Any) -> bool:
    return isinstance(chances, Mapping) or is_frame(chances)


def labels_of(chances: Any) -> Any:
    """A frame's ``value_counts`` wraps the labels of its one column in tuples."""
    labels = chances.keys()
    return labels.get_level_values(0) if getattr(labels, "nlevels", 0) == 1 else labels


def as_series(chances: Any) -> Any:
    """A frame of one column stands for that column."""
    is_column = is_frame(chances) and chances.ndim == 2 and chances.shape[1] == 1
    return chances.iloc[:, 0] if is_column else chances


def in_order_of_values(chances: Any, values: Any, what: str) -> Any:
    """A dict goes by its keys, a Series by its index and a frame by its columns. All else is in order already."""
    if isinstance(chances, Mapping):
        entries = list(chances.values())
        return [entries[place] for place in _places(list(chances), listed(values), what)]
    if not is_frame(chances):
        return list(chances) if isinstance(chances, ValuesView) else chances
    labels = labels_of(chances)
    table = chances.to_numpy()
    if len(labels) != len(values) and _counts_rows(labels):
        return table  # whose shape is then refused
    if is_frame(values) and values.index.equals(chances.keys()):  # two columns of one table
        return table
    if not _counts_rows(labels):
        return table[..., _places(listed(labels), listed(values), what)]
    named = LabelIndex(listed(labels)).places(listed(values)).tolist()
    if named == listed(labels) or sorted(named) != listed(labels):
        return table
    if type(labels).__name__ != "RangeIndex":
        return table[..., named]
    warn_of_input(
        f"{what} go by position, though their index also lists the values, in another order; to go by label give "
        f".to_dict(), and {BY_POSITION}"
    )
    return table


def _counts_rows(labels: Any) -> bool:
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def _places(labels: list[Any], values: list[Any], what: str) -> np.ndarray:
    places = LabelIndex(labels).places(values)
    if (places == UNKNOWN).any():
        complaint = f"have no label for the value {values[int(np.argmax(places == UNKNOWN))]!r:.60}"
    elif (counts := np.bincount(places, minlength=len(labels))).min() == 0:
        complaint = f"have the label {labels[int(counts.argmin())]!r:.60}, for which there is no value"
    elif counts.max() > 1:
        complaint = f"go by their labels, but the value {labels[int(counts.argmax())]!r:.60} comes more than once"
    else:
        return places
    raise ModelError(f"{what} {complaint}; {BY_POSITION}")
