"""A question about any model, as one about its equivalent in discrete time with one discount factor."""

import dataclasses
from typing import Any

import numpy as np

from ipi_petsc.errors import warn_of_input
from ipi_petsc.model.arguments.vectors import own_start
from ipi_petsc.model.derived.discrete_equivalent import DiscreteEquivalent, ending_form, jump_form, uniformised_form
from ipi_petsc.model.model import Model
from ipi_petsc.solver.criteria.answer import Answer
from ipi_petsc.solver.criteria.horizon import terminal_value_of
from ipi_petsc.solver.criteria.targets import Ends
from ipi_petsc.solver.records import Progress
from ipi_petsc.solver.settings import Settings

# As a share of Λ. Rounding γ and the diagonal changes a value by about the machine's epsilon over 1 - γ.
_LEAST_UNIFORMISED_RATE = 1e-6


class DiscreteQuestion:
    """``settings`` are for ``form.model``. Making one is collective."""

    def __init__(self, given: Model, settings: Settings) -> None:
        self.form = _form_for(given, settings)
        is_gain_for_a_step = given.spec.continuous_time and settings.criterion == "average"
        self._steps_per_time = given.spec.uniform_rate if is_gain_for_a_step else 1.0
        self.settings = self._with_hidden_end(settings) if self.form.has_hidden_end else settings
        if is_gain_for_a_step and settings.atol is not None:
            self.settings = dataclasses.replace(settings, atol=settings.atol / self._steps_per_time)

    def _with_hidden_end(self, settings: Settings) -> Settings:
        """What names states is read by the user's model. The hidden end is worth 0, and is as good as the target."""
        form = self.form
        given = self.form.given
        changes = dict[str, Any]()
        with given.comm.failing_together():
            ends = Ends.of(given.spec, settings)
        if ends is not None:
            changes["target"] = np.append(ends.target, True)
            changes["avoid"] = None if settings.avoid is None else np.append(ends.avoid, False)
        if settings.initial_value is not None:
            start = own_start(given, settings.initial_value, "initial_value")
            changes["initial_value"] = given.comm.concatenate(form.padded(start))
        if settings.horizon is not None:
            terminal = terminal_value_of(given, settings.terminal_value)
            changes["terminal_value"] = given.comm.concatenate(form.padded(terminal))
        if callback := settings.callback:
            changes["callback"] = lambda step: callback(self._trimmed(step))
        return dataclasses.replace(settings, **changes)

    def _trimmed(self, step: Progress) -> Progress:
        return dataclasses.replace(step, value=self.form.trimmed(step.value), policy=self.form.trimmed(step.policy))

    def lifted(self, found: Answer) -> Answer:
        if self.form.has_hidden_end:
            return found.of_states(slice(len(self.form.given.owned)))
        if (scale := self._steps_per_time) == 1:  # else it is a power of two, and nothing is rounded
            return found
        scaled: dict[str, Any] = {name: scale * getattr(found, name) for name in ("residual", "error_bound", "atol")}
        return dataclasses.replace(found, **scaled, more={name: scale * gains for name, gains in found.more.items()})


def _form_for(given: Model, settings: Settings) -> DiscreteEquivalent:
    spec = given.spec
    is_total = settings.criterion == "total"
    if spec.has_one_factor:
        return DiscreteEquivalent(given, given)
    if not spec.continuous_time:
        with given.comm.failing_together():  # a warning may be an error
            if settings.criterion == "average" and given.comm.rank == 0:
                warn_of_input(
                    "the average ignores the model's discount factors, so the policy is the best for a step. If they "
                    "stand for durations, that is not the best for a unit of time: state the model with rates"
                )
        return ending_form(given) if is_total else DiscreteEquivalent(given, given.with_discount(1))
    if is_total and settings.target is None:
        spec.require_discount()
    rate = (spec.discount_rate or 0.0) if is_total else 0.0
    if settings.criterion == "average" or rate >= _LEAST_UNIFORMISED_RATE * spec.uniform_rate:
        return uniformised_form(given, rate)
    return jump_form(given, rate)
