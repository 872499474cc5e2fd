"""How later payoffs count: by one factor, by a factor for each pair, or by a rate in continuous time."""

import math
import numbers
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError

_UNDISCOUNTED = {"discount": 1.0, "has_discount": False, "discounts": None, "discount_rate": None}


def discount_fields(discount: Any, rate: Any, continuous_time: Any) -> dict[str, Any]:
    """The fields of ``Spec``, from what the user gave. The shape of an array is checked there."""
    if not isinstance(continuous_time, bool | np.bool_):
        raise ModelError(f"continuous_time must be True or False, not {continuous_time!r:.60}")
    if continuous_time:
        return _UNDISCOUNTED | _of_rate(discount, rate)
    if rate is not None:
        raise ModelError(
            "discount_rate is for a model in continuous time. In discrete time give discount= in Python or "
            "-discount_factor in a command, which is 1/(1 + rate)"
        )
    if discount is None:
        return dict(_UNDISCOUNTED)
    if not is_array(discount):
        return _UNDISCOUNTED | {"discount": _checked_factor(discount), "has_discount": True}
    table = _checked_table(discount)
    return _UNDISCOUNTED | {"discount": float(table.max()), "has_discount": True, "discounts": table}


def _of_rate(discount: Any, rate: Any) -> dict[str, Any]:
    """A factor of 1 means the same in either kind of time."""
    if discount is not None:
        if rate is not None or is_array(discount) or discount != 1:
            raise ModelError(
                "a model in continuous time has no steps to discount: give discount_rate= in Python or "
                "-discount_rate in a command, and no discount factor"
            )
        rate = 0.0
    if rate is None:
        return {}
    if isinstance(rate, bool) or not isinstance(rate, numbers.Real) or not 0 <= float(rate) < math.inf:
        raise ModelError(f"discount_rate must be one finite number of at least 0, not {rate!r:.60}")
    return {"discount": math.exp(-float(rate)), "has_discount": True, "discount_rate": float(rate)}


def is_array(discount: Any) -> bool:
    """An array with one entry is a number."""
    return math.prod(shape_of(discount)) != 1


def shape_of(discount: Any) -> tuple[int, ...]:
    """Also of a ragged list, which NumPy would refuse in words of its own."""
    if not hasattr(discount, "__array__") and not isinstance(discount, list | tuple):
        return ()
    return tuple(discount.shape if hasattr(discount, "shape") else np.asarray(discount, object).shape)


def _checked_table(given: Any) -> np.ndarray:
    if hasattr(given, "to_numpy"):
        raise ModelError("discount goes by position, not by label: pass .to_numpy()")
    try:
        table = np.array(given)
    except ValueError:
        table = np.zeros(0)
    if table.dtype.kind not in "iuf" or table.ndim > 2 or not table.size:
        raise ModelError(f"discount must be a number, or an array of numbers (n,) or (n, m), not {given!r:.60}")
    is_faulty = ~((table >= 0) & (table < np.inf))
    if is_faulty.any():
        place = np.argwhere(is_faulty)[0]
        raise ModelError(
            f"discount{place.tolist()} is {table[tuple(place)]}, and must be a finite number of at least 0"
        )
    table = table.astype(np.float64, copy=False)
    table.flags.writeable = False
    return table


def discounts_of(table: np.ndarray, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """A row or a column may stand for all. The state for "ended" gets its neighbour's, which it never uses."""
    table = table.reshape(len(table), -1)
    return table[np.minimum(states, table.shape[0] - 1), np.minimum(actions, table.shape[1] - 1)]


def missing_discount(continuous_time: bool) -> ModelError:
    if continuous_time:
        return ModelError("the discount rate is missing: give discount_rate= in Python or -discount_rate in a command")
    return ModelError("the discount factor is missing: give discount= in Python or -discount_factor in a command")


def _checked_factor(discount: Any) -> float:
    if hasattr(discount, "__array__") or isinstance(discount, list | tuple):
        discount = np.asarray(discount, dtype=object).item()
    if isinstance(discount, bool) or not isinstance(discount, numbers.Real) or not 0 <= float(discount) < math.inf:
        raise ModelError(f"the discount factor must be a finite number of at least 0, not {discount!r}")
    return float(discount)
