"""Calling a user's function on all outcomes of some pairs, and naming the one at which it fails."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.model.callbacks.coordinates import called_at
from ipi_petsc.model.callbacks.returned import cause_of
from ipi_petsc.model.equations.shocks import Shock, Shocks
from ipi_petsc.model.spec import Spec

Points = Callable[..., tuple[Any, Any]]  # as ``points_of_pairs`` makes it

_BLOCK_OUTCOMES = 1 << 16  # so that a callback's temporaries stay in the cache
_ARRAYS = "; it gets arrays, so write np.where for if, and np.minimum for min"


class Outcomes:
    """An array over them has an axis for the pairs, and one for each shock."""

    def __init__(self, spec: Spec, shocks: Shocks, points: Points, states: np.ndarray, actions: np.ndarray) -> None:
        self._spec = spec
        self._shocks = shocks
        self._points = points
        self._states = states
        self._actions = actions
        self.shape = len(states), *shocks.shape

    @classmethod
    def in_blocks(
        cls, spec: Spec, shocks: Shocks, points: Points, states: np.ndarray, actions: np.ndarray
    ) -> Iterator["Outcomes"]:
        length = max(_BLOCK_OUTCOMES // math.prod(shocks.shape), 1)
        for first in range(0, len(states), length):
            yield cls(spec, shocks, points, states[first : first + length], actions[first : first + length])

    def of_pairs(self, chosen: Any) -> "Outcomes":
        return Outcomes(self._spec, self._shocks, self._points, self._states[chosen], self._actions[chosen])

    def error(self, place: Sequence[int], complaint: str) -> ModelError:
        """``place`` has the pair, and perhaps a value of each shock."""
        values = ", ".join(shock.describe(at) for shock, at in zip(self._shocks.each, place[1:], strict=False))
        return self._spec.row_error(self._states[place[0]], self._actions[place[0]], complaint, values)

    def returned_by(self, function: Callable[..., Any], name: str) -> Any:
        """A function of (state, action, shock)."""
        return self._blaming(functools.partial(self.returned_for, function), self.shape, name)

    def returned_for(self, function: Callable[..., Any], parts: list[slice]) -> Any:
        """For a part of the pairs, and of each shock's values."""
        pairs = self._points(self._states[parts[0]], self._actions[parts[0]], len(self.shape))
        return called_at(self._spec, function, *pairs, self._shocks.point(parts[1:]))

    def unchecked_chances(self, shock: Shock) -> np.ndarray:
        """Of shape (pairs, values), or with one row for all."""
        if not callable(shock.chances):
            return shock.chances

        def call(parts: list[slice]) -> Any:
            return called_at(
                self._spec, shock.chances, *self._points(self._states[parts[0]], self._actions[parts[0]], 2)
            )

        returned = self._blaming(call, self.shape[:1], f"the probabilities of {shock.name}")
        return shock.table_of(returned, self.shape[0])

    def weights(self) -> np.ndarray:
        """The probability of each outcome, as (pairs, outcomes), or with one row for all."""
        tables = [self._shocks.along(number, self._chances(shock)) for number, shock in enumerate(self._shocks.each)]
        product = functools.reduce(np.multiply, tables) if tables else np.ones(1)
        return product.reshape(len(product), -1)

    def _chances(self, shock: Shock) -> np.ndarray:
        if not callable(shock.chances):
            return shock.chances
        return self._shocks.checked(shock, self.unchecked_chances(shock), lambda pair, text: self.error([pair], text))

    def _blaming(self, call: Callable[[list[slice]], Any], shape: Sequence[int], name: str) -> Any:
        try:
            return call([slice(0, size) for size in shape])
        except MemoryError:
            raise
        except Exception as error:
            parts = _narrowed(call, shape)
            is_one = all(part.stop - part.start == 1 for part in parts)
            place = [part.start for part in (parts if is_one else parts[:1])]
            raise self.error(place, f"in {name}, {cause_of(error)}{'' if is_one else _ARRAYS}") from error


def _narrowed(call: Callable[[list[slice]], Any], shape: Sequence[int]) -> list[slice]:
    """Halve each axis for as long as a half still fails."""

    def fails(parts: list[slice]) -> bool:
        try:
            call(parts)
        except Exception:
            return True
        return False

    parts = [slice(0, size) for size in shape]
    for axis in range(len(shape)):
        while (part := parts[axis]).stop - part.start > 1:
            middle = (part.start + part.stop) // 2
            halves = slice(part.start, middle), slice(middle, part.stop)
            failing = next(filter(fails, ([*parts[:axis], half, *parts[axis + 1 :]] for half in halves)), None)
            if failing is None:
                break
            parts = failing
    return parts
