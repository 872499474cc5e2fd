"""What makes auto converge whatever its choices and the KSP do.

V is kept within constant bounds on V*, so it cannot diverge. While the residual keeps halving, any step will do.
When it does not, steps are made *careful*. V is lifted by a constant so that V ≥ TV, which implies V ≥ V*. The inner
solve's θ is lifted so that θ ≥ Tπθ, and the new V is min(θ, TV). That again satisfies V ≥ TV and lies between V* and
TV, so the error contracts by γ at least.
"""

import math

import numpy as np

from ipi_petsc.solver.outer.iterate import Iterate

PATIENCE = 20


class Safeguard:
    """Made while the iterate's policy still takes each state's cheapest action. Methods are collective."""

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate
        cheapest, horizon = iterate.mdp.rows.costs[iterate.policy], 1 / (1 - iterate.mdp.discount)
        low, high = iterate.team.max(-cheapest.min(initial=np.inf), cheapest.max(initial=-np.inf))
        # Widened, so that rounding cannot put V* outside.
        self._low, self._high = -horizon * (low + abs(low) / 100), horizon * (high + abs(high) / 100)
        self._mark = math.inf
        self._idle = 0
        self.reason: str | None = None  # why steps must be careful, while they must

    def review(self, residual: float) -> None:
        self._idle += 1
        if residual < self._mark / 2:
            self._mark, self._idle, self.reason = residual, 0, None
        elif self._idle >= PATIENCE:
            self.reason = self.reason or f"the residual has not halved in {PATIENCE} steps"

    def update(self, correction: np.ndarray, residual: np.ndarray) -> None:
        """Move V towards θ = V + correction, for which ``residual`` is Tπθ - θ."""
        iterate, discount = self._iterate, self._iterate.mdp.discount
        if not self.reason:
            candidate = iterate.value + correction
            if iterate.team.max(-candidate.min(initial=np.inf))[0] <= (self._high - self._low) - self._low:
                np.clip(candidate, self._low, self._high, out=iterate.value)
                return
            self.reason = "a step fell far below the value of any policy"
        excesses = iterate.team.max(iterate.gap.max(initial=0), residual.max(initial=0))
        lift_of_v, lift_of_theta = (excess / (1 - discount) for excess in excesses)
        iterate.value += np.minimum(correction + lift_of_theta, iterate.gap + discount * lift_of_v)
        np.minimum(iterate.value, self._high, out=iterate.value)  # a constant above V* satisfies V ≥ TV too
