"""The one rule for which state or action a thing means. docs/names.md states it for users.

Whatever carries labels goes by labels, or else by points. A bare whole number counts from 0. Where a second reading is
possible and differs, a warning names it; where only the second is possible, it is taken.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from ipi_petsc.errors import ModelError, OptionError, warn_of_input
from ipi_petsc.model.spaces.labels import UNKNOWN, LabelIndex, Labels, as_python, listed, spelling, whole_number
from ipi_petsc.model.spaces.points import point_of, states_at, states_at_columns, states_at_index
from ipi_petsc.model.spaces.space import StateSpace
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.options import nearest_name

BY_POSITION = "to go by position, pass .to_numpy()"
_MOST_SUGGESTED = 10_000


class Solved(Protocol):
    """A ``Solution``, which belongs to a layer above this one."""

    value: np.ndarray
    state_labels: Labels | None
    state_space: StateSpace | None


class Names:
    """What the states, or the actions, of one model are called. Without labels, their numbers are their labels.

    The methods return numbers, with ``UNKNOWN`` for what has none. ``what`` is the argument, as messages call it.
    """

    def __init__(
        self, kind: str, count: int, labels: Labels | None, space: StateSpace | None = None, can_end: bool = False
    ) -> None:
        self.kind = kind
        self.count = count
        self.labels = labels
        self.space = space
        self.can_end = can_end
        self._index = LabelIndex(range(count) if labels is None else labels)

    @classmethod
    def of_states(cls, spec: Spec) -> "Names":
        return cls("state", spec.n_states, spec.state_labels, spec.state_space, spec.can_end)

    @classmethod
    def of_actions(cls, spec: Spec) -> "Names":
        return cls("action", spec.n_actions, spec.action_labels, spec.action_space)

    def by_labels(self, labels: Any) -> np.ndarray:
        """For what can be nothing but labels, such as the column ``state`` of a result file."""
        return self._index.places(labels)

    def by_names(self, names: Sequence[Any], what: str) -> np.ndarray:
        """For text, tuples, floats and the keys of a dict: labels, or else points."""
        numbers = np.full(len(names), UNKNOWN)
        is_open = np.ones(len(names), bool)
        if self.labels is not None or not self._has_one_axis:
            numbers = self.by_labels(names)
            is_open = numbers == UNKNOWN
        else:  # "50" may be the number of a state, or a point
            wholes = [whole_number(name) for name in names]
            is_open = np.array([whole is None or abs(whole) >= 2**63 for whole in wholes], bool)
            numbers[~is_open] = self.by_numbers(np.array(wholes, object)[~is_open].astype(np.int64), what)
        if self.space and is_open.any():
            points = [point_of(self.space, names[place]) for place in np.flatnonzero(is_open)]
            numbers[is_open] = states_at(self.space, points)
        return numbers

    def knows(self, name: Any) -> bool:
        """Whether it is a label or a point."""
        is_point = self.space is not None and states_at(self.space, [point_of(self.space, name)])[0] != UNKNOWN
        return is_point or self._index.place(name) != UNKNOWN

    def by_numbers(self, numbers: np.ndarray, what: str) -> np.ndarray:
        """For bare whole numbers, which count from 0 unless only as labels or as points they all exist."""
        exist = (numbers >= 0) & (numbers < self.count)
        for way, read in (("label", self._as_labels), ("point", self._as_points)):
            named = read(numbers) if len(numbers) else None
            if named is None or np.array_equal(named, numbers):
                continue
            if not exist.all():
                return named
            self._warn_of_number(int(numbers[np.argmax(named != numbers)]), way, what)
            break
        return np.where(exist, np.where(exist, numbers, 0).astype(np.int64), UNKNOWN)

    def by_floats(self, floats: np.ndarray, what: str) -> np.ndarray | None:
        """If the labels or the one axis have floats, and these are among them. Else they stand for whole numbers."""
        has_float_labels = any(isinstance(label, float) for label in self.labels or ())
        if not has_float_labels and not any(axis.dtype.kind == "f" for axis in (self.space or {}).values()):
            return None
        distinct, places = np.unique(floats, return_inverse=True)
        named = self.by_labels(distinct) if has_float_labels else self._as_points(distinct)
        if named is None or (named == UNKNOWN).any():
            return None
        if np.isin(distinct, np.arange(self.count)).all() and not np.array_equal(named, distinct):
            label = as_python(distinct[np.argmax(named != distinct)])
            warn_of_input(
                f"{what} is read by {'label' if has_float_labels else 'point'}, so {label} is not the {self.kind} "
                "with that number; to go by number, give integers"
            )
        return named[places]

    def order(self, index: Any, what: str) -> np.ndarray | None:
        """Where each state or action is in a pandas index; or None if it has labels, and the model has none."""
        if index.has_duplicates:
            raise ModelError(f"{what} has the {self.kind} {listed(index[index.duplicated()])[:1]} twice; {BY_POSITION}")
        named = None if self.labels is None else self.by_labels(index)
        by_label = None if named is None else self._places_of(named)
        is_by_axes = self.space is not None and set(index.names) == set(self.space)
        # A RangeIndex is mostly a row count, but pandas also turns evenly spaced labels into one.
        is_row_count = type(index).__name__ == "RangeIndex" and index.name != self.kind
        if by_label is not None and not is_row_count and not is_by_axes:
            return by_label
        by_point = self._places_of(states_at_index(self.space, index)) if self.space else None
        if is_by_axes and by_point is not None:
            return by_point
        by_name = by_point if by_label is None else by_label
        if (by_number := _inverse(LabelIndex(range(len(index))).places(index), len(index))) is not None:
            if by_name is not None and not np.array_equal(by_name, by_number) and index.name != self.kind:
                way, title = ("point", next(iter(self.space or ""))) if by_label is None else ("label", self.kind)
                warn_of_input(
                    f"the index of {what} is read as the numbers of the {self.kind}s, counting from 0, though it also "
                    f"lists their {way}s; to go by {way}, name it with .rename_axis({title!r})"
                )
            return by_number
        if by_name is not None or named is None:
            return by_name
        raise self._mismatch(index, named, what)

    def is_listed_by(self, index: Any) -> bool:
        """Whether a pandas index has each state once, by label or by point."""
        if len(index) not in (self.count, self.count - self.can_end):
            return False
        by_point = self.space is not None and self._places_of(states_at_index(self.space, index)) is not None
        return by_point or self._places_of(self.by_labels(index)) is not None

    def order_of(self, solution: Solved, what: str) -> np.ndarray | None:
        """Where each state is in a solution, perhaps of another model; or None if they go by position."""
        labels, space = solution.state_labels, solution.state_space
        if labels is not None and self.labels is not None:
            if labels is self.labels or labels == self.labels:
                return None
            if (places := self._places_of(self.by_labels(labels))) is not None:
                return places
        if space and self.space:
            if space.has_order_of(self.space):
                return None
            if (places := self._places_of(states_at(self.space, space))) is None:
                self._warn_of_position(what, "has other points than the model")
            return places
        if (places := self._places_of(self._across_kinds(labels, space))) is not None:
            return places
        if labels is not None or self.labels is not None:
            count = self.count if labels is None else len(labels)
            self._by_position(np.arange(count), labels, what)
        return None

    def renumbered(self, numbers: np.ndarray, labels: Labels | None, space: StateSpace | None, what: str) -> np.ndarray:
        """The actions of a solution, perhaps of another model, which has these labels and axes."""
        if space and self.space and (labels is None or self.labels is None):
            return self._renumbered_by_points(numbers, space, what)
        if labels is self.labels or labels == self.labels:
            return numbers
        used = np.unique(numbers)
        named = self.by_labels(used if labels is None else [labels[number] for number in used])
        has_labels = labels is not None and self.labels is not None
        fits_position = used.max(initial=0) < self.count if labels is None else len(labels) == self.count
        if (named != UNKNOWN).all() and (has_labels or not fits_position):
            return named[np.searchsorted(used, numbers)]
        self._by_position(used, labels, what)
        return numbers

    def _renumbered_by_points(self, numbers: np.ndarray, space: StateSpace, what: str) -> np.ndarray:
        assert self.space is not None
        if space.has_order_of(self.space):
            return numbers
        used = np.unique(numbers)
        named = states_at_columns(self.space, space.coordinates(used), len(used))
        if (named != UNKNOWN).all():
            return named[np.searchsorted(used, numbers)]
        self._warn_of_position(what, f"has {self.kind}s at other points than the model")
        return numbers

    def by_columns(self, columns: Mapping[str, Any], numbers: np.ndarray | None, what: str) -> np.ndarray:
        """For a table with a column for each axis, and perhaps one that says which ``numbers`` those points have."""
        assert self.space is not None
        try:
            named = self.space.index(*(columns[axis] for axis in self.space))
        except ModelError as error:
            raise OptionError(f"{what}: {error}") from None
        if numbers is not None and not np.array_equal(numbers, named):
            warn_of_input(
                f"{what} goes by {', '.join(self.space)}, but its column {self.kind} has other {self.kind}s; "
                "drop what is not meant"
            )
        return named

    def hint(self, name: Any) -> str:
        """For a name that is unknown."""
        if self.space and (isinstance(name, tuple | Mapping | float) or (isinstance(name, str) and "=" in name)):
            if (point := point_of(self.space, name)) is None:
                return f"a point has a coordinate on each of the axes {', '.join(self.space)}"
            try:
                self.space.index(*point)
            except (ModelError, TypeError, ValueError) as error:
                return str(error)
        labels = range(self.count) if self.labels is None else self.labels
        if isinstance(labels, range):
            return f"they are numbered from {labels[0]} to {labels[-1]}"
        return f"the nearest is {nearest_name(str(name), map(str, labels[:_MOST_SUGGESTED]))!r}"

    @property
    def _has_one_axis(self) -> bool:
        return self.space is not None and len(self.space) == 1

    def _as_labels(self, numbers: np.ndarray) -> np.ndarray | None:
        if self.labels is None or not self._index.has_number(int(numbers[0])):
            return None
        distinct, places = np.unique(numbers, return_inverse=True)
        named = self.by_labels(distinct)
        return None if (named == UNKNOWN).any() else named[places]

    def _as_points(self, numbers: np.ndarray) -> np.ndarray | None:
        try:
            return self.space.index(numbers) if self.space and self._has_one_axis else None
        except ModelError:
            return None

    def _across_kinds(self, labels: Labels | None, space: StateSpace | None) -> np.ndarray:
        """For another model's labels that are points here, or its points that are labels here."""
        if labels is not None and self.space and self.labels is None:
            return states_at(self.space, [point_of(self.space, label) for label in labels[: self.space.size]])
        if space and labels is None and self.labels is not None:
            columns = [listed(column) for column in space.coordinates(np.arange(space.size)).values()]
            return self.by_labels(list(zip(*columns, strict=True)) if len(space) > 1 else columns[0])
        return np.zeros(0, np.int64)

    def _places_of(self, numbers: np.ndarray) -> np.ndarray | None:
        """The state for "ended" may be left out."""
        return _inverse(numbers, self.count - (self.can_end and len(numbers) < self.count))

    def _by_position(self, numbers: np.ndarray, labels: Labels | None, what: str) -> None:
        """Warn, unless position agrees with the labels, or ``what`` is bare numbers that cannot be labels."""
        named = self.by_labels(numbers if labels is None else [labels[number] for number in numbers])
        if np.array_equal(named, numbers):
            return
        if (named != UNKNOWN).all():
            self._warn_of_position(what, f"would mean other {self.kind}s by label, as its to_frame() has them")
        elif labels is not None:
            stray = labels[numbers[np.argmax(named == UNKNOWN)]]
            self._warn_of_position(what, f"has the {self.kind} {stray!r:.60}, and the model has no such label")

    def _warn_of_position(self, what: str, cause: str) -> None:
        warn_of_input(f"{what} goes by position, but {cause}; if position is meant, pass its array")

    def _warn_of_number(self, number: int, way: str, what: str) -> None:
        if way == "label":
            name = (self.labels or ())[number]
            remedy = f"give it as text, like '{number}'"
        else:
            space = self.space
            assert space is not None
            (axis,) = space
            name = space.coordinates(number)[axis].item() if number < space.size else "ended"
            remedy = f"write {axis}={number} as text, or give a tuple like ({number},), for a target in a list"
            if self.kind == "action":
                remedy = (
                    f"give a Series or a column named {axis}; and if this is a solution's policy, give the solution"
                )
        warn_of_input(
            f"{what} is read as a number, counting from 0, so {number} is the one labelled {name}; "
            f"to go by {way}, {remedy}"
        )

    def _mismatch(self, index: Any, named: np.ndarray, what: str) -> ModelError:
        labels = self.labels or ()
        if (named == UNKNOWN).any():
            stray = spelling(listed(index)[np.argmax(named == UNKNOWN)])
            known = ", ".join(map(str, labels[:5])) + ", ..." * (len(labels) > 5)
            return ModelError(f"{what} has the label {stray!r}, which is no {self.kind} ({known}); {BY_POSITION}")
        counts = np.bincount(named, minlength=self.count)
        if counts.max() > 1:
            return ModelError(f"{what} has the {self.kind} {labels[int(counts.argmax())]!r} twice; {BY_POSITION}")
        return ModelError(f"{what} lacks the {self.kind} {str(labels[int(counts.argmin())])!r}")


def _inverse(numbers: np.ndarray, count: int) -> np.ndarray | None:
    """Of a permutation of ``range(count)``, or None for anything else."""
    if len(numbers) != count or not count or numbers.min() < 0 or numbers.max() >= count:
        return None
    places = np.full(count, UNKNOWN)
    places[numbers] = np.arange(count)
    return None if (places == UNKNOWN).any() else places
