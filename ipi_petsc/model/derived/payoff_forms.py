"""Calling a function for new payoffs in the way that the model's own was called."""

from collections.abc import Callable
from typing import Any

from ipi_petsc.model.callbacks.coordinates import taking_coordinates, taking_one_point
from ipi_petsc.model.callbacks.returned import OfPairs, scalar_payoffs, vectorised_payoffs
from ipi_petsc.model.equations.mean_payoffs import expected_payoff
from ipi_petsc.model.equations.mesh_payoffs import on_meshes
from ipi_petsc.model.spec import CallbackForm, Spec


def payoffs_of(spec: Spec, function: Callable[..., Any], coordinates: bool | None, store: bool) -> OfPairs:
    """``spec`` is that of the new model, and ``coordinates`` the user's keyword."""
    form = spec.callback_form
    if coordinates is None:
        return _called_as(form, spec, function, store)
    if coordinates:
        return _called_as(form._replace(takes_points=not form.takes_labels), spec, function, store)
    return vectorised_payoffs(spec, function)


def _called_as(form: CallbackForm, spec: Spec, function: Callable[..., Any], store: bool) -> OfPairs:
    if form.shocks is not None:
        return on_meshes(spec, function, expected_payoff(spec, form.shocks, function), form.shocks, store)
    if form.takes_labels:
        states = spec.state_labels or ()
        actions = spec.action_labels or ()
        return scalar_payoffs(spec, lambda state, action: function(states[state], actions[action]))
    if form.is_scalar:
        return scalar_payoffs(spec, taking_one_point(spec, function) if form.takes_points else function)
    if not form.takes_points:
        return vectorised_payoffs(spec, function)
    flat = vectorised_payoffs(spec, taking_coordinates(spec, function))
    return on_meshes(spec, function, flat, None, store) if spec.is_from_mesh else flat
