"""A target, from the ways in which it can be given."""

import zlib
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np

from ipi_petsc.errors import OptionError
from ipi_petsc.model.frames import in_order_of_states
from ipi_petsc.model.names import Finder, state_by_name, warn_if_also_names
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.options import nearest_name


def target_mask(spec: Spec, target: Any) -> np.ndarray:
    """From a mask, the numbers of states, or names: of sets in ``state_sets``, or of states, or their points."""
    if getattr(target, "dtype", None) == np.bool_:
        target = in_order_of_states(target, spec.state_labels, "target")
    states = Finder(spec.state_labels, spec.n_states)
    if isinstance(target, Mapping) or (isinstance(target, tuple | frozenset) and states.find(target) is not None):
        target = [target]
    elif isinstance(target, tuple) and len(target) == len(spec.state_space or ()) > 1 and np.isscalar(target[0]):
        raise OptionError(f"target={target} has two readings: give {[target]} for a point, {list(target)} for numbers")
    items = list(target) if isinstance(target, set | frozenset | range | list | tuple) else target
    mask = np.zeros(spec.n_states, bool)
    if isinstance(items, str) or (isinstance(items, list) and not all(isinstance(i, Number | np.bool_) for i in items)):
        for name in [items] if isinstance(items, str) else items:
            mask[_named(spec, states, name)] = True
        return mask
    array = np.atleast_1d(items)
    if array.dtype.kind in "UO" and array.ndim == 1 and any(isinstance(item, str) for item in array.tolist()):
        return target_mask(spec, array.tolist())
    if array.dtype.kind == "b":
        if array.size not in (spec.n_states, spec.n_states - spec.can_end):
            raise OptionError(f"target is a mask of shape {array.shape}, but the model has {spec.n_states:,} states")
        mask[: array.size] = array.ravel()
    elif array.size and (array.dtype.kind not in "iu" or array.ndim > 1):
        raise OptionError(f"target must be the numbers of states, a boolean mask or a name, not {target!r:.60}")
    elif array.size:
        for state in array[(array < 0) | (array >= spec.n_states)][:1]:
            raise OptionError(f"the target state {state} is out of range (0 to {spec.n_states - 1})")
        if len(array) == spec.n_states > 2 and array.max() <= 1:
            raise OptionError("target has a 0 or 1 for each state: if it is a mask, make it boolean")
        warn_if_also_names(spec, array, "the target")
        mask[array] = True
    return mask


def _named(spec: Spec, states: Finder, name: Any) -> Any:
    if isinstance(name, str) and name in spec.state_sets:
        return spec.state_sets[name]
    if isinstance(name, int) and 0 <= name < spec.n_states:
        return name
    if (state := state_by_name(spec, states, name)) is not None:
        return state
    labels = spec.state_labels or ()
    known = f"its sets are {', '.join(map(repr, spec.state_sets))}" if spec.state_sets else "it has no state_sets"
    nearest = nearest_name(str(name), map(str, labels[:10_000]), 0.6)
    raise OptionError(
        f"the model has no set of states and no state called {name!r}; {known}"
        + (f"; the nearest state is {nearest!r}" if nearest else "")
    )


def question_of(criterion: str, target: np.ndarray | None) -> str:
    """What a checkpoint must have been for."""
    if target is None:
        return "" if criterion == "total" else criterion
    return f"{criterion} with a target of {target.sum()} states ({zlib.crc32(np.packbits(target).data):08x})"
