"""Models from a next point and a payoff for each state, action and shock."""

import math
from collections.abc import Callable
from typing import Any

from ipi_petsc.errors import ModelError
from ipi_petsc.model.assembly.pipeline import Assembly
from ipi_petsc.model.callbacks.barring import Barring
from ipi_petsc.model.callbacks.freezing import frozen
from ipi_petsc.model.callbacks.mesh import Mesh
from ipi_petsc.model.callbacks.pair_source import VectorisedSource
from ipi_petsc.model.description import Description
from ipi_petsc.model.equations.axis_ends import AxisEnds
from ipi_petsc.model.equations.factoring import factored_source
from ipi_petsc.model.equations.kept_probabilities import remember_chances
from ipi_petsc.model.equations.mean_payoffs import expected_payoff
from ipi_petsc.model.equations.mesh_payoffs import on_meshes
from ipi_petsc.model.equations.next_states import NextStates
from ipi_petsc.model.equations.shock_mixing import warn_if_shock_values_mix
from ipi_petsc.model.equations.shocks import Shocks
from ipi_petsc.model.model import Model
from ipi_petsc.model.spec import CallbackForm
from ipi_petsc.model.stages.computed import assemble_in_stages
from ipi_petsc.model.stages.stages import Stages
from ipi_petsc.runtime.memory import require_memory

_BYTES_PER_OUTCOME = 64


def from_shocks(
    step: Callable[..., Any],
    given_shocks: Any,
    payoff: Callable[..., Any],
    given: Description,
    how: Assembly,
    *,
    interpolate: bool,
) -> Model | Stages:
    with how.comm.failing_together():
        if not given.state_space or not given.action_space:
            raise ModelError("from_shocks needs state_space and action_space, whose points its functions get")
        spec = given.spec(given.state_space.size, given.action_space.size, marks_unavailable=True)
        if not callable(step) or not callable(payoff):
            raise ModelError(f"step and {spec.payoff}s must be functions of (state, action, shock)")
        shocks = Shocks(given_shocks, spec, how.rules.normalize)
        spec = spec.changed(callback_form=CallbackForm(takes_points=True, shocks=shocks, numbers_come_first=False))
        count = math.prod(shocks.shape)
        require_memory(_BYTES_PER_OUTCOME * count, f"trying each of the {count:,} outcomes of a pair")
        if interpolate or not how.store:
            step, payoff = frozen(step), frozen(payoff)
        if not how.store:
            spec = spec.changed(barring=Barring(spec, payoff, [shock.name for shock in shocks.each]))
        if interpolate:
            spec = spec.changed(axis_ends=AxisEnds(shocks, step, payoff))
        spec = spec.changed(is_from_mesh=Mesh.suits(spec, shocks.shape)).with_stage_axis(given.stages)
        rows = NextStates(spec, shocks, step, interpolate)
    payoffs = on_meshes(spec, payoff, expected_payoff(spec, shocks, payoff), shocks, how.store)
    source = factored_source(spec, shocks, step, interpolate, payoffs, rows, how)
    model = assemble_in_stages(source or VectorisedSource(spec, payoffs, rows), how)
    warn_if_shock_values_mix(model.first if isinstance(model, Stages) else model, payoff, step)
    if how.store and isinstance(model, Model):
        remember_chances(model)
    return model
