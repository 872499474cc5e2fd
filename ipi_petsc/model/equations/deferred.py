"""Taking the mean of a payoff a term at a time, so that a sum is never worked out over all its terms' shocks at once.

A payoff function gets its shocks as ``Deferred`` arrays. They put off sums, products and ``np.where``, and do all else
at once. Whatever needs the entries of one gets exactly those that NumPy would have made. If nothing does, the mean
passes through the operation: it is linear, and shocks are independent, given the pair.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ipi_petsc.model.callbacks.mesh import NotOnMesh

_SUMS = (np.add, np.subtract, np.negative)
_PUT_OFF = (*_SUMS, np.multiply, np.true_divide, np.where)
_MOST_ENTRIES = 1 << 24  # a box is sized for what was needed on the mesh's corner, and elsewhere more may be


class Deferred(NDArrayOperatorsMixin):
    """An operation on operands that nobody can change; or, with no operation, an array. It cannot be written to."""

    def __init__(self, operation: Callable[..., Any] | None, operands: tuple[Any, ...], dtype: np.dtype) -> None:
        self.operation = operation
        self.operands = operands
        self.dtype = dtype
        self.shape = np.broadcast_shapes(*map(_shape_of, operands)) if operation else operands[0].shape

    @classmethod
    def of(cls, array: np.ndarray) -> "Deferred":
        return cls(None, (array,), array.dtype)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """A function that asks whether it has an array must go the same way as in a flat call."""
        return np.ndarray

    @functools.cached_property
    def entries(self) -> np.ndarray:
        if math.prod(self.shape) > _MOST_ENTRIES:
            raise NotOnMesh
        entries = self.operation(*worked_out(self.operands)) if self.operation else self.operands[0]
        entries.flags.writeable = False
        return entries

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.entries, dtype) if copy else np.asarray(self.entries, dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:  # type: ignore[override]
        return _applied(ufunc if method == "__call__" else getattr(ufunc, method), inputs, keywords)

    def __array_function__(self, function: Callable[..., Any], types: Any, inputs: Any, keywords: Any) -> Any:
        return _applied(function, inputs, keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "entries":
            raise AttributeError(name)
        return getattr(self.entries, name)

    def __getitem__(self, key: Any) -> Any:
        return self.entries[worked_out(key)]

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        return bool(self.entries)


def worked_out(item: Any) -> Any:
    """With plain arrays in place of deferred ones."""
    if type(item) in (list, tuple):
        return type(item)(map(worked_out, item))
    return item.entries if type(item) is Deferred else item


def _shape_of(operand: Any) -> tuple[int, ...]:
    return getattr(operand, "shape", ())


def _applied(operation: Callable[..., Any], inputs: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    if operation in _PUT_OFF and not keywords and (dtype := _wide_type(operation, inputs)) is not None:
        return Deferred(operation, tuple(item.copy() if type(item) is np.ndarray else item for item in inputs), dtype)
    result = operation(*worked_out(inputs), **{name: worked_out(item) for name, item in keywords.items()})
    is_new = type(result) is np.ndarray and result.ndim and not keywords and result.flags.owndata
    return Deferred.of(result) if is_new and not any(result is item for item in inputs) else result


def _wide_type(operation: Callable[..., Any], inputs: tuple[Any, ...]) -> np.dtype | None:
    """That of the result, if it has 64 bits. Narrow numbers wrap or round off, and truth values add up to true."""
    if not all(type(item) in (Deferred, np.ndarray, int, float) or isinstance(item, np.number) for item in inputs):
        return None
    trial = operation(*(np.ones(1, item.dtype) if _shape_of(item) else item for item in inputs))
    return trial.dtype if getattr(trial, "dtype", "") in (np.float64, np.int64) else None


class MeanByTerms:
    """``mean`` takes that of a plain array over the shocks, which have the mesh's last ``n_shocks`` dimensions."""

    def __init__(self, mean: Callable[[Any], np.ndarray], n_shocks: int) -> None:
        self._mean = mean
        self._n_shocks = n_shocks
        self._known: dict[int, np.ndarray] = {}  # by ``id``, since a term may be used many times

    def __call__(self, amounts: Any) -> np.ndarray:
        if id(amounts) not in self._known:
            self._known[id(amounts)] = self._worked_out_mean(amounts)
        return self._known[id(amounts)]

    def _worked_out_mean(self, amounts: Any) -> np.ndarray:
        if type(amounts) is not Deferred or amounts.operation is None:
            return self._mean(worked_out(amounts))
        operation = amounts.operation
        first, *others = amounts.operands
        if operation in _SUMS:
            return operation(*map(self, amounts.operands))
        if operation is np.where:
            if not self._shocks_of(first):
                return np.where(self._mean(np.asarray(first, bool)), self(others[0]), self(others[1]))
        elif not self._shocks_of(others[0]) & self._shocks_of(first if operation is np.multiply else amounts):
            means = operation(self(first), self(others[0]))
            is_finite = np.isfinite(means)  # an infinite factor could hide that the other changes its sign
            return means if is_finite.all() else np.where(is_finite, means, self._mean(amounts.entries))
        return self._mean(amounts.entries)

    def _shocks_of(self, operand: Any) -> set[int]:
        sizes = _shape_of(operand)[::-1][: self._n_shocks]
        return {place for place, size in enumerate(sizes) if size > 1}
