"""A discount that is a function of the state and the action."""

from typing import Any

from ipi_petsc.errors import ModelError
from ipi_petsc.model.arguments.of_points import discounts_by
from ipi_petsc.model.model import Model


def with_any_discount(model: Model, discount: Any, rate: float | None = None) -> Model:
    """As ``Model.with_discount``, but a function is taken too. Every rank calls it for all states. Collective."""
    if callable(discount):
        with model.comm.failing_together():
            if model.spec.continuous_time:
                raise ModelError("a model in continuous time has no steps to discount: give one discount_rate")
            discount = discounts_by(model.spec, discount)
    return model.with_discount(discount, rate)
