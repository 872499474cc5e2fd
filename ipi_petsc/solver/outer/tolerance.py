"""When V is accurate enough, and which part of its residual is only rounding."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ipi_petsc.kernels.rows import EPS
from ipi_petsc.kernels.scales import count_exponents, drop_noise
from ipi_petsc.solver.outer.iterate import Iterate

RELATIVE_ERROR = 1e-10
# Costs that stand this many powers of two above the others are penalties, and do not set the scale.
_PENALTY_GAP = 16


@dataclass(frozen=True)
class Assessment:
    atol: float  # what the residual must come down to
    noise: float  # the most that rounding is expected to add to the residual
    excess: float  # the ∞-norm of the gap without the entries that are noise: what a step works on
    over_noise: float  # the largest ratio of an entry over ``atol`` to its own state's noise
    converged: bool


class Tolerance:
    """Without ``atol``: an error of 1e-10 of the values' scale, or of the ordinary costs' scale if that is smaller.

    A state whose value is too large to be resolved so finely is done at its own rounding level.
    """

    def __init__(self, iterate: Iterate, atol: float | None) -> None:
        self._iterate, self._atol = iterate, atol
        self._noise = (4 + math.sqrt(iterate.mdp.rows.longest_row)) * EPS
        self._least_scale: float | None = None
        self.cheapest_costs = iterate.mdp.rows.costs[iterate.policy]

    @functools.cached_property
    def ordinary_cost(self) -> float:
        """A bound on the size of the costs that are not penalties. Collective."""
        counts = np.zeros(2048, np.int64)
        count_exponents(self._iterate.mdp.rows.costs.view(np.uint64), counts)
        counts = np.sum(self._iterate.team.all(counts), axis=0)
        counts[0] = 0
        # The lowest hundredth may be zeros but for rounding.
        exponents = np.flatnonzero((counts > 0) & (np.cumsum(counts) > counts.sum() / 100))
        gaps = np.flatnonzero(np.diff(exponents) > _PENALTY_GAP)
        return 2.0 ** (int(exponents[gaps[0] if len(gaps) else -1]) - 1022) if len(exponents) else math.inf

    def assess(self) -> Assessment:
        """Judge the iterate after a greedy step, and clear its gap of noise that would drown the rest. Collective."""
        iterate = self._iterate
        residual, discount = iterate.residual, iterate.mdp.discount
        if self._least_scale is None:
            # V* is 0 exactly when every state's cheapest cost is, and then only the start has a scale.
            self._least_scale = 0.0 if iterate.team.max(np.count_nonzero(self.cheapest_costs))[0] else iterate.magnitude
        overall = RELATIVE_ERROR * (1 - discount) * max(iterate.magnitude, self._least_scale)
        atol = min(overall, RELATIVE_ERROR * self.ordinary_cost) if self._atol is None else self._atol
        noise = self._noise * (2 * iterate.magnitude + residual)
        excess, over_noise = residual, residual / noise if noise else 0.0
        settled = residual <= atol
        if atol < noise < math.inf:
            place = (iterate.columns, iterate.mdp.layout.offset, iterate.policy, iterate.gap)
            excess, over_noise = iterate.team.max(*drop_noise(*iterate.mdp.rows.arrays, *place, self._noise, atol))
            settled = over_noise <= 1
        if not math.isfinite(residual):
            return Assessment(atol, math.inf, math.inf, math.inf, False)
        if self._atol is None:
            return Assessment(atol, noise, excess, over_noise, settled)
        if settled:  # only noise is left, and the user wants less: let the steps try
            np.subtract(iterate.best_q, iterate.value, out=iterate.gap)
            excess = residual
        return Assessment(atol, noise, excess, over_noise, residual <= atol)
