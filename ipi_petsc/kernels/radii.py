"""Bounds R on |V - V*| for an undiscounted model, proved a component at a time.

R is a bound if Σ p (R - R') makes up for every pair's negative advantage, and for the positive one of the policy's own.
Given R at the states that it leads to, a state has a least such R in closed form. Within a component, a state that is
needed before its turn has a guess instead, and the pass is a proof if no state then exceeds a guess that was used.
"""

import math

import numpy as np

from ipi_petsc.kernels.bellman import prefetch_states
from ipi_petsc.kernels.compile import borrowing_kernel, inlined, prefetch, signed, u
from ipi_petsc.kernels.rows import SMALLEST_NORMAL

_TILT = 0.1


@inlined
def _least_radius(
    pair_start: np.ndarray,
    costs: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    rounding: float,
    value: np.ndarray,
    chosen: int,
    radii: np.ndarray,
    is_relied_on: np.ndarray,
    state: int,
) -> float:
    """Rounded up. A radius with a minus sign is a guess."""
    own, radius = value[state], 0.0
    for pair in range(u(pair_start[state]), u(pair_start[state + u(1)])):
        k, stop = u(row_start[pair]), u(row_start[pair + u(1)])
        advantage = costs[pair]
        terms = abs(costs[pair])
        moves = 0.0
        farther = 0.0
        if k == stop:  # it ends the process
            advantage = advantage - own
            terms = terms + abs(own)
            moves = 1.0
        inherited = 0.0
        while k < stop:
            target = u(columns[k])
            chance = probabilities[k]
            k = k + u(1)
            if target != state:
                step, other = chance * (value[target] - own), radii[target]
                if math.copysign(1.0, other) < 0:
                    is_relied_on[target], other = True, -other
                advantage = advantage + step
                terms = terms + abs(step)
                moves = moves + chance
                inherited, farther = inherited + chance * other, max(farther, other)
        lacking = abs(advantage) if pair == chosen else -advantage
        # What underflows is less than the least normal number.
        lacking += max(rounding * terms, SMALLEST_NORMAL) if terms > 0.0 else 0.0
        needed = lacking + inherited
        needed += max(rounding * (abs(lacking) + inherited), SMALLEST_NORMAL) if farther > 0.0 else 0.0
        if needed > 0.0:
            needed = needed / moves * (1.0 + rounding)
            # A mean is at most the greatest, so a radius need not grow along a plateau.
            radius = max(radius, min(needed, farther) if lacking <= 0.0 else needed)
        elif math.isnan(needed):
            return np.inf
    return radius


@borrowing_kernel
def prove_radii(
    pair_start: np.ndarray,
    costs: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    rounding: float,
    value: np.ndarray,
    policy: np.ndarray,
    guess: float,
    most_passes: int,
    radii: np.ndarray,
    is_relied_on: np.ndarray,
) -> bool:
    """Return whether ``radii`` are proved. ``is_relied_on`` is work space.

    The first guess is ``guess`` times a concave function of |V|, whose mean falls wherever a step pays or V varies.
    Where neither happens it falls along the order, so that a move to a state that has not had its turn has some room.
    """
    greatest = 0.0
    for number in value:
        greatest = max(greatest, abs(number))
    for component in range(len(starts) - 1):
        first, last = u(starts[component]), u(starts[component + 1])
        for i in range(first, last if last - first > 1 else first):
            size = abs(value[u(order[i])])
            radii[u(order[i])] = guess * size * (2.0 + math.log(greatest) - math.log(size)) if size else 0.0
            radii[u(order[i])] *= 1.0 + _TILT * (last - i) / (last - first)
        passes, has_grown = 0, True
        while has_grown:
            if passes == most_passes:
                return False
            passes, has_grown = passes + 1, False
            for i in range(first, last):
                radii[u(order[i])], is_relied_on[u(order[i])] = -radii[u(order[i])], False
            for i in range(first, last):
                prefetch_states(pair_start, costs, row_start, columns, probabilities, order, signed(i), 1)
                state, soon = u(order[i]), order[min(i + u(16), u(len(order) - 1))]
                prefetch(value, soon)
                prefetch(policy, soon)
                prefetch(radii, soon)
                radius = _least_radius(
                    pair_start, costs, row_start, columns, probabilities, rounding, value, u(policy[state]), radii,
                    is_relied_on, state,
                )  # fmt: skip
                if not radius < np.inf:
                    return False
                has_grown |= is_relied_on[state] and radius > -radii[state]
                radii[state] = radius
    return True
