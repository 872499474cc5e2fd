"""g + γPV - V as if in twice the precision (Ogita, Rump and Oishi).

``own`` is V at the states whose pairs are given. The result has the advantages as row 0 and, if it has a second row,
bounds on what is lost there. ``rounding`` is the share of its terms that a plain sum could lose.
"""

import numpy as np

from ipi_petsc.kernels.compile import exact_kernel, fused_multiply_add, inlined, u
from ipi_petsc.kernels.rows import EPS, SMALLEST_NORMAL


@inlined
def two_sum(first: float, second: float) -> tuple[float, float]:
    """The rounded sum, and exactly what rounding took from it (Knuth)."""
    total = first + second
    part = total - first
    return total, (first - (total - part)) + (second - part)


@inlined
def _row_exactly(
    row_start: np.ndarray, columns: np.ndarray, probabilities: np.ndarray, discount: float, value: np.ndarray, row: int
) -> tuple[float, float, float]:
    """γPV as a sum of two numbers, and γP|V|."""
    high = low = size = 0.0
    k, stop = u(row_start[row]), u(row_start[u(row) + u(1)])
    while k < stop:
        product = probabilities[k] * value[columns[k]]
        high, lost = two_sum(high, product)
        low += lost + fused_multiply_add(probabilities[k], value[columns[k]], -product)
        size, k = size + abs(product), k + u(1)
    product = discount * high
    return product, discount * low + fused_multiply_add(discount, high, -product), discount * size


@inlined
def _set_advantage(
    found: np.ndarray, pair: int, cost: float, own: float, high: float, low: float, size: float, rounding: float
) -> None:
    total, lost = two_sum(high, -own)
    total, lost_again = two_sum(total, cost)
    found[0, pair] = advantage = total + (low + lost + lost_again)
    if len(found) > 1:
        terms = abs(cost) + abs(own) + size
        # What underflows is far less than the least normal number, and arithmetic on less is slow.
        found[1, pair] = EPS * abs(advantage) + rounding**2 * terms + SMALLEST_NORMAL * (terms > 0)


@exact_kernel
def advantages(
    pair_start: np.ndarray,
    costs: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    discount: float,
    value: np.ndarray,
    own: np.ndarray,
    rounding: float,
    found: np.ndarray,
) -> None:
    for state in range(len(own)):
        for pair in range(u(pair_start[state]), u(pair_start[state + 1])):
            high, low, size = _row_exactly(row_start, columns, probabilities, discount, value, pair)
            _set_advantage(found, pair, costs[pair], own[state], high, low, size, rounding)


@exact_kernel
def exact_continuations(
    row_start: np.ndarray, columns: np.ndarray, probabilities: np.ndarray, discount: float, value: np.ndarray
) -> np.ndarray:
    """The three results of ``_row_exactly`` for each row."""
    of_rows = np.empty((len(row_start) - 1, 3))
    for row in range(len(of_rows)):
        high, low, size = _row_exactly(row_start, columns, probabilities, discount, value, row)
        of_rows[row, 0] = high
        of_rows[row, 1] = low
        of_rows[row, 2] = size
    return of_rows


@exact_kernel
def advantages_shared(
    pair_start: np.ndarray,
    costs: np.ndarray,
    row_of: np.ndarray,
    of_rows: np.ndarray,
    own: np.ndarray,
    rounding: float,
    found: np.ndarray,
) -> None:
    """For pairs that share rows, given ``exact_continuations``."""
    for state in range(len(own)):
        for pair in range(u(pair_start[state]), u(pair_start[state + 1])):
            row = u(row_of[pair])
            high = of_rows[row, 0]
            low = of_rows[row, 1]
            size = of_rows[row, 2]
            _set_advantage(found, pair, costs[pair], own[state], high, low, size, rounding)
