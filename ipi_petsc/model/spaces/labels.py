"""Labels of states and actions: what a model keeps of them, and finding one however it is spelt."""

import ast
import functools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence, Sized
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError

Labels = Sequence[Any]  # text or numbers; from ``MDP.from_reachable``, any hashable objects
UNKNOWN = -1

_WHOLE = re.compile(r"-?[0-9]{1,30}")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_TUPLE = re.compile(r"\([^\\]{1,500}\)")


class Objects(tuple[Any, ...]):
    """Distinct labels that stay the objects they are, where others are turned into text."""


def refuse_unordered(given: Any, what: str) -> None:
    if isinstance(given, set | frozenset) and len(given) > 1:
        raise ModelError(f"{what} must be in some order, and a set has none: give a list, such as sorted(...)")


def checked_labels(labels: Any, count: int, what: str) -> Labels | None:
    if labels is None:
        return None
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise ModelError(f"{what}_labels must be a sequence with one label for each {what}")
    refuse_unordered(labels, f"{what}_labels")
    labels = labels if isinstance(labels, Sized) else tuple(labels)
    if len(labels) != count:
        raise ModelError(f"there are {len(labels):,} {what} labels for {count:,} {what}s")
    if isinstance(labels, range | Objects):
        return labels
    labels = tuple(listed(labels))
    if set(map(type, labels)) not in ({str}, {int}):
        labels = tuple(map(_kept, labels))
        _refuse_repeats(list(map(str, labels)), what)
    _refuse_repeats(labels, what)
    return labels


def _refuse_repeats(labels: Labels, what: str) -> None:
    if len(set(labels)) < len(labels):
        ((label, times),) = Counter(labels).most_common(1)
        raise ModelError(f"the {what} label {str(label)!r} is used {times} times")


def _kept(label: Any) -> Any:
    """Numbers stay numbers, and all else becomes text."""
    if isinstance(label, int | np.integer):
        return int(label)
    if isinstance(label, float | np.floating) and math.isfinite(label):
        return as_python(label)
    return str(as_python(label) if type(label) is tuple else label)


def label_of(labels: Labels | None, index: int) -> Any:
    return labels[index] if labels is not None and 0 <= index < len(labels) else int(index)


def as_python(name: Any) -> Any:
    """With Python's types for NumPy's. A float32 becomes the number that it prints as."""
    if isinstance(name, np.generic):
        return float(str(name)) if isinstance(name, np.floating) else name.item()
    return tuple(map(as_python, name)) if type(name) is tuple else name


def listed(names: Any) -> list[Any]:
    """A list from any collection. ``tolist`` would spoil the digits of a float32, and turn a date into a number."""
    dtype = getattr(names, "dtype", None)
    if dtype is not None and dtype.kind == "f" and not getattr(names, "hasnans", False):
        return list(map(as_python, np.asarray(names, getattr(dtype, "numpy_dtype", None))))
    return names.tolist() if dtype is not None and dtype.kind in "iuUO" else list(names)


def whole_number(name: Any) -> int | None:
    """Of an integer, or of text that is nothing but one."""
    if isinstance(name, str):
        return int(name) if _WHOLE.fullmatch(name) else None
    return int(name) if isinstance(name, int | np.integer) else None


def from_text(text: str) -> Any:
    """The number or the tuple that the text spells; else the text, as a table would give it back."""
    text = unicodedata.normalize("NFC", " ".join(text.splitlines()).strip())
    if _NUMBER.fullmatch(text):
        return int(text) if _WHOLE.fullmatch(text) else float(text)
    if _TUPLE.fullmatch(text):
        try:
            return spelt if isinstance(spelt := ast.literal_eval(text), tuple) else text
        except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
            pass
    return text


def spelling(name: Any) -> str:
    """The same for 1, 1.0 and "1", for a tuple and its text, and for floats that differ only by rounding."""
    name = from_text(name) if isinstance(name, str) else as_python(name)
    if isinstance(name, tuple):
        return str(tuple(map(spelling, name)))
    if isinstance(name, float):
        return str(int(name)) if name.is_integer() else f"{name:.14g}"
    return str(name)


class LabelIndex:
    """From labels to their places. An equal label is preferred to one with the same text, and that to a spelling."""

    def __init__(self, labels: Labels) -> None:
        self._labels = labels

    def places(self, names: Any) -> np.ndarray:
        """``UNKNOWN`` for a name that is no label."""
        labels = self._labels
        if isinstance(labels, range) and getattr(names, "dtype", None) in (np.int32, np.int64):
            places, rest = np.divmod(np.asarray(names, np.int64) - labels.start, labels.step)
            return np.where((rest == 0) & (places >= 0) & (places < len(labels)), places, UNKNOWN)
        return np.array([self.place(name) for name in listed(names)], np.int64)

    def place(self, name: Any) -> int:
        if isinstance(self._labels, range):
            number = whole_number(name) if whole_number(name) is not None else whole_number(spelling(name))
            return self._labels.index(number) if number is not None and number in self._labels else UNKNOWN
        try:
            return self._by_label[name]
        except (KeyError, TypeError):
            place = self._by_text.get(str(as_python(name)))
            return self._by_spelling.get(spelling(name), UNKNOWN) if place is None else place

    def has_number(self, number: int) -> bool:
        """Whether this number is a label. It is much quicker than ``place`` where there are many."""
        if isinstance(self._labels, range):
            return number in self._labels
        return not {number, str(number), str(float(number))}.isdisjoint(self._labels)

    @functools.cached_property
    def _by_label(self) -> dict[Any, int]:
        return {label: place for place, label in enumerate(self._labels)}

    @functools.cached_property
    def _by_text(self) -> dict[str, int]:
        return _unambiguous(str(as_python(label)) for label in self._labels)

    @functools.cached_property
    def _by_spelling(self) -> dict[str, int]:
        return _unambiguous(map(spelling, self._labels))


def _unambiguous(texts: Iterable[str]) -> dict[str, int]:
    places: dict[str, int] = {}
    for place, text in enumerate(texts):
        places[text] = UNKNOWN if text in places else place
    return places
