"""Calling a function for new payoffs in the way that the model's own was called."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError, warn_of_input
from ipi_petsc.model.assembly.on_demand import scalar_payoffs, vectorised_payoffs
from ipi_petsc.model.callbacks.coordinates import taking_coordinates, taking_one_point
from ipi_petsc.model.callbacks.freezing import origin_of
from ipi_petsc.model.callbacks.pair_source import OfPairs
from ipi_petsc.model.constructors.from_shocks import expected_payoff
from ipi_petsc.model.model import Model
from ipi_petsc.model.spaces.sampling import spread_sample
from ipi_petsc.model.spec import CallbackForm, Spec
from ipi_petsc.model.storage.store import Windows

_COMPARED_PAIRS, _COMPARED_SCALARS = 1 << 16, 1 << 10
_COMPARED_NUMBERS = 16  # enough to show that a function cannot take arrays


def payoffs_of(model: Model, spec: Spec, function: Callable[..., Any], coordinates: bool | None) -> OfPairs:
    """``spec`` is that of the new model. Collective."""
    form, by_numbers = spec.callback_form, vectorised_payoffs(spec, function)
    if coordinates is not None and not coordinates:
        return by_numbers
    if coordinates:
        return _called_as(form._replace(takes_points=not form.takes_labels), spec, function)
    if form._replace(own_function="") == CallbackForm():
        return by_numbers
    as_built = _called_as(form, spec, function)
    if not form.numbers_come_first or (form.own_function and form.own_function == origin_of(function)):
        return as_built
    return _first_that_works(model, spec, function, as_built)


def _called_as(form: CallbackForm, spec: Spec, function: Callable[..., Any]) -> OfPairs:
    if form.shocks is not None:
        return expected_payoff(spec, form.shocks, function)
    if form.takes_labels:
        states, actions = spec.state_labels or (), spec.action_labels or ()
        return scalar_payoffs(spec, lambda state, action: function(states[state], actions[action]))
    if form.is_scalar:
        return scalar_payoffs(spec, taking_one_point(spec, function) if form.takes_points else function)
    return vectorised_payoffs(spec, taking_coordinates(spec, function) if form.takes_points else function)


def _first_that_works(model: Model, spec: Spec, function: Callable[..., Any], as_built: OfPairs) -> OfPairs:
    """Numbers and the model's own kind are tried on a sample of the pairs. Where both work and may differ, it warns."""
    comm, form, by_numbers = model.comm, spec.callback_form, vectorised_payoffs(spec, function)
    with comm.failing_together():
        count = _COMPARED_SCALARS if form.is_scalar else _COMPARED_PAIRS
        pairs = _some_pairs(model, count if form.takes_points or form.takes_labels else _COMPARED_NUMBERS)
        first, second = _tried(by_numbers, *pairs), _tried(as_built, *pairs)
    if comm.any(first is None):
        return as_built
    if comm.any(second is None):
        return by_numbers
    assert first is not None and second is not None
    differ = not np.allclose(first, second, 1e-9, 0, equal_nan=True)
    if comm.any(differ and np.ndim(function(*pairs)) == 0):  # as len and np.max make of arrays
        return as_built
    # A function may single out a state that the sample lacks.
    has_missed_states = comm.sum(len(np.unique(pairs[0])))[0] < spec.n_live_states
    is_doubtful = comm.any(differ) or (has_missed_states and _has_other_bare_names(spec))
    with comm.failing_together():  # a warning may be an error
        if is_doubtful and comm.rank == 0:
            own, remedy = "one pair at a time", "To have it called so, wrap it in np.vectorize"
            if form.takes_points or form.takes_labels:
                own, remedy = "points" if form.takes_points else "labels", "Say which with coordinates=True or False"
            warn_of_input(
                f"the function for the new {spec.payoff}s got arrays of the numbers of states and actions, and "
                f"may give other {spec.payoff}s for {own}, which the model's own got. {remedy}"
            )
    return by_numbers


def _has_other_bare_names(spec: Spec) -> bool:
    """Whether a function could take a number for the name that it expects, and not fail. A named tuple is safe."""
    form, space = spec.callback_form, spec.state_space
    if form.takes_labels:
        names = (spec.state_labels or ())[: spec.n_live_states], spec.action_labels or ()
        return any(label != number for labels in names for number, label in enumerate(labels))
    if not form.takes_points or space is None or len(space) > 1:
        return False
    return next(iter(space.values())).tolist() != list(range(space.size))


def _some_pairs(model: Model, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Available ones, of this rank."""
    owned, m = model.owned, model.spec.n_actions
    live = range(min(owned.stop, model.spec.n_live_states) - owned.start)
    states = spread_sample(live, max(count // m, 2)).astype(np.int64) if live else np.zeros(0, np.int64)
    block = model.pairs.window(Windows.whole(states, m))
    return owned.start + block.states_of_pairs().astype(np.int64), block.actions.astype(np.int64)


def _tried(payoffs: OfPairs, states: np.ndarray, actions: np.ndarray) -> np.ndarray | None:
    try:
        with np.errstate(all="ignore"):
            return payoffs(states.copy(), actions.copy()) if len(states) else np.zeros(0)
    except ModelError:
        return None
