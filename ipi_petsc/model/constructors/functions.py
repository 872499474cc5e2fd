"""Models from a user's functions of (state, action)."""

from collections.abc import Callable
from typing import Any

from ipi_petsc.errors import ModelError
from ipi_petsc.model.assembly.pipeline import Assembly
from ipi_petsc.model.callbacks.coordinates import scalar_in_coordinates, vectorised_in_coordinates
from ipi_petsc.model.callbacks.freezing import frozen, origin_of
from ipi_petsc.model.callbacks.pair_source import ScalarSource, VectorisedSource
from ipi_petsc.model.callbacks.returned import blamed, vectorised_payoffs, vectorised_rows
from ipi_petsc.model.description import Description
from ipi_petsc.model.model import Model
from ipi_petsc.model.spec import CallbackForm
from ipi_petsc.model.stages.computed import assemble_in_stages
from ipi_petsc.model.stages.stages import Stages


def from_functions(
    sizes: tuple[int | None, int | None],
    transitions: Callable[..., Any],
    payoff: Callable[..., Any],
    given: Description,
    how: Assembly,
    *,
    vectorized: bool,
    coordinates: bool,
) -> Model | Stages:
    """``sizes`` are the numbers of states and of actions, which the axes may give instead."""
    n_states, n_actions = sizes
    if n_states is None and given.state_space:
        n_states = given.state_space.size
    if n_actions is None:
        n_actions = given.n_named_actions
    form = CallbackForm(
        is_scalar=not vectorized,
        takes_points=coordinates,
        numbers_come_first=not (coordinates and given.action_space is not None),
        own_function=origin_of(payoff),
    )
    spec = given.spec(n_states, n_actions, marks_unavailable=True, callback_form=form).with_stage_axis(given.stages)
    if not callable(transitions) or not callable(payoff):
        raise ModelError(f"transitions and {spec.payoff}s must be functions of (state, action)")
    if not how.store:
        transitions = frozen(transitions)
        payoff = frozen(payoff)
    if coordinates:
        translated = vectorised_in_coordinates if vectorized else scalar_in_coordinates
        transitions, payoff = translated(spec, transitions, payoff)
    if not vectorized:
        return assemble_in_stages(ScalarSource(spec, payoff, transitions), how)
    rows = blamed(lambda states, actions: vectorised_rows(spec, transitions, states, actions))
    return assemble_in_stages(VectorisedSource(spec, vectorised_payoffs(spec, payoff), rows), how)
