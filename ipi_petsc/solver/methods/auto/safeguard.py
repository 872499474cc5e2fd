"""What makes auto converge whatever its choices and the KSP do.

Under a discount, V is kept within constant bounds on V*, so it cannot diverge. While the residual keeps halving, any
step will do. When it does not, steps are made *careful*: each evaluates its policy until every state is settled. That
is exact policy iteration, which ends. The evaluation itself converges, because a correction that does not lower its
residual is dropped for a step of Tπ.
"""

import functools
import math

import numpy as np

from ipi_petsc.solver.outer.iterate import Iterate

PATIENCE = 20


class Safeguard:
    """Methods are collective."""

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate
        self._last_halved = math.inf
        self._idle_steps = 0
        self.reason: str | None = None  # why steps must be careful, while they must

    def review(self, residual: float) -> None:
        self._idle_steps += 1
        if residual < self._last_halved / 2:
            self._last_halved = residual
            self._idle_steps = 0
            self.reason = None
        elif self._idle_steps >= PATIENCE:
            self.reason = self.reason or f"the residual has not halved in {PATIENCE} steps"

    def confine(self) -> None:
        """Put V back within the bounds, after a step that was not careful."""
        if self._iterate.model.discount == 1:
            return
        value = self._iterate.value
        (low, high) = self._bounds
        (depth,), (total,) = self._iterate.comm.max_and_sum([-value.min(initial=np.inf)], [value.sum()])
        if depth > (high - low) - low:
            self.reason = "a step fell far below the value of any policy"
        # A rough solve can miss by a constant, which no choice depends on. Clipping would lose the rest with it.
        if total < low * self._iterate.model.n_states:
            self._iterate.add_constant(low + depth)
        self._iterate.clip(low, high)

    @functools.cached_property
    def _bounds(self) -> tuple[float, float]:
        cheapest = self._iterate.cheapest_costs()
        horizon = 1 / (1 - self._iterate.model.discount)
        low, high = self._iterate.comm.max(-cheapest.min(initial=np.inf), cheapest.max(initial=-np.inf))
        if self._iterate.has_empty_row:  # once the process has ended, every step is free
            low = max(low, 0.0)
            high = max(high, 0.0)
        if not self._iterate.model.search.is_exhaustive:  # the search for the least cost may have missed it
            low = math.inf
        # Widened, so that rounding cannot put V* outside.
        return -horizon * (low + abs(low) / 100), horizon * (high + abs(high) / 100)
