"""What makes auto converge, whatever its heuristics choose and however the KSP behaves.

Under a discount, V* lies between two constants. V is put back between them after each step, so it cannot diverge.

As long as the residual keeps halving, rough evaluations will do. If progress stops, auto evaluates each policy to full
accuracy, as exact policy iteration does, which ends after finitely many steps (M. L. Puterman, Markov Decision
Processes, Wiley, 1994, section 6.4). It goes back to rough evaluations once the residual has halved again.

A full evaluation converges too. If the KSP's correction does not lower the residual, a step of Tπ is taken instead.
"""

import functools
import math

import numpy as np

from ipi_petsc.solver.outer.iterate import Iterate

PATIENCE = 20  # steps in which the residual must halve


class Safeguard:
    """Methods are collective."""

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate
        self._last_halved = math.inf
        self._idle_steps = 0
        self.reason: str | None = None  # why policies must be evaluated in full; None while they need not be

    def review(self, residual: float) -> None:
        """Take note of the residual before a step, and decide whether its evaluation must be a full one."""
        self._idle_steps += 1
        if residual < self._last_halved / 2:
            self._last_halved = residual
            self._idle_steps = 0
            self.reason = None
        elif self._idle_steps >= PATIENCE:
            self.reason = self.reason or f"the residual has not halved in {PATIENCE} steps"

    def confine(self) -> None:
        """Put V back between the bounds on V*, after a rough evaluation."""
        if self._iterate.model.discount == 1:
            return
        value = self._iterate.value
        low, high = self._bounds
        (negated_least,), (total,) = self._iterate.comm.max_and_sum([-value.min(initial=np.inf)], [value.sum()])
        shortfall = low + negated_least  # by which the least value is below the lower bound
        if shortfall > high - low:
            self.reason = "a step fell far below the value of any policy"
        # A rough solve can be off by the same amount in all states, which changes no choice. If V is too low on the
        # whole, it is raised as a whole, since clipping would wipe out the differences between the states.
        if total < low * self._iterate.model.n_states:
            self._iterate.add_constant(shortfall)
        self._iterate.clip(low, high)

    @functools.cached_property
    def _bounds(self) -> tuple[float, float]:
        """The value of paying the least, and the greatest, of the states' cheapest costs for ever."""
        iterate = self._iterate
        cheapest = iterate.cheapest_costs()
        negated_least, greatest = iterate.comm.max(-cheapest.min(initial=np.inf), cheapest.max(initial=-np.inf))
        least = -negated_least
        if iterate.has_empty_row:  # once the process has ended, every step is free
            least = min(least, 0.0)
            greatest = max(greatest, 0.0)
        if not iterate.model.search.is_exhaustive:  # the search for the least cost may have missed it
            least = -math.inf
        horizon = 1 / (1 - iterate.model.discount)
        # Widened by 1%, so that rounding cannot put V* outside.
        return horizon * (least - abs(least) / 100), horizon * (greatest + abs(greatest) / 100)
