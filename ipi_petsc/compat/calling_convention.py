"""Guessing how a function for new payoffs wants to be called.

Earlier releases gave every such function arrays of numbers, whatever the model was built with. So for the kinds of
model that they had, numbers are tried as well as the model's own way, and count if they work.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError, warn_of_input
from ipi_petsc.model.callbacks.freezing import origin_of
from ipi_petsc.model.callbacks.returned import OfPairs
from ipi_petsc.model.derived.payoff_forms import payoffs_of
from ipi_petsc.model.model import Model
from ipi_petsc.model.spaces.sampling import spread_sample
from ipi_petsc.model.spec import CallbackForm, Spec
from ipi_petsc.model.storage.store import Windows

_COMPARED_PAIRS = 1 << 16
_COMPARED_SCALARS = 1 << 10
_COMPARED_NUMBERS = 16  # enough to show that a function cannot take arrays


def guessed_coordinates(model: Model, payoffs: Any, maximize: bool, coordinates: bool | None) -> bool | None:
    """The user's keyword or, if it was left out and the function is to get numbers, False. Collective."""
    form = model.spec.callback_form
    if coordinates is not None or not callable(payoffs) or not form.numbers_come_first:
        return coordinates
    if form._replace(own_function="") == CallbackForm():  # numbers are the model's own way
        return None
    if form.own_function and form.own_function == origin_of(payoffs):
        return None
    return False if _takes_numbers(model, model.spec.changed(maximize=maximize), payoffs) else None


def _takes_numbers(model: Model, spec: Spec, function: Callable[..., Any]) -> bool:
    """Both ways are tried on a sample of the pairs. Where both work and may differ, it warns."""
    comm, form = model.comm, spec.callback_form
    count = _COMPARED_SCALARS if form.is_scalar else _COMPARED_PAIRS
    with comm.failing_together():
        pairs = _some_pairs(model, count if form.takes_points or form.takes_labels else _COMPARED_NUMBERS)
        by_numbers = _tried(payoffs_of(spec, function, False, store=True), *pairs)
        as_built = _tried(payoffs_of(spec.changed(is_from_mesh=False), function, None, store=True), *pairs)
    if comm.any(by_numbers is None):
        return False
    if comm.any(as_built is None):
        return True
    assert by_numbers is not None and as_built is not None
    differ = not np.allclose(by_numbers, as_built, 1e-9, 0, equal_nan=True)
    if comm.any(differ and np.ndim(function(*pairs)) == 0):  # as len and np.max make of arrays
        return False
    # A function may single out a state that the sample lacks.
    has_missed_states = comm.sum(len(np.unique(pairs[0])))[0] < spec.n_live_states
    is_doubtful = comm.any(differ) or (has_missed_states and _has_other_bare_names(spec))
    with comm.failing_together():  # a warning may be an error
        if is_doubtful and comm.rank == 0:
            own, remedy = "one pair at a time", "To have it called so, wrap it in np.vectorize"
            if form.takes_points or form.takes_labels:
                own = "points" if form.takes_points else "labels"
                remedy = "Say which with coordinates=True or False"
            warn_of_input(
                f"the function for the new {spec.payoff}s got arrays of the numbers of states and actions, and "
                f"may give other {spec.payoff}s for {own}, which the model's own got. {remedy}"
            )
    return True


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
