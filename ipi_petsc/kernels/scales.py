"""Passes that judge each state by its own equation. The arguments are as for the Bellman sweeps."""

import numpy as np

from ipi_petsc.kernels.compile import exact_kernel, fused_multiply_add, inlined, kernel, u
from ipi_petsc.kernels.rows import EPS, SMALLEST_NORMAL


@kernel
def term_sizes(
    pair_start: np.ndarray,
    costs: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    row_of: np.ndarray,
    discount: float,
    value: np.ndarray,
    offset: int,
    policy: np.ndarray,
    best_q: np.ndarray | None,
    worth_reading: float,
    sizes: np.ndarray,
) -> tuple[float, float]:
    """Fill ``sizes`` with |g| + γPπ|V| + |V|, and return the least that is positive and the greatest.

    Given TV as ``best_q``, |TV - g| stands in for γPπ|V|, which it cannot exceed, and the row is read only
    where 0 < |TV - V| < ``worth_reading``.
    """
    least, greatest = np.inf, 0.0
    for state in range(u(len(policy))):
        pair, own = u(policy[state]), value[u(offset) + state]
        continuation, reads = 0.0, True
        if best_q is not None:
            reads = 0.0 < abs(best_q[state] - own) < worth_reading
            continuation = 0.0 if reads else abs(best_q[state] - costs[pair])
        if reads:
            row = u(row_of[pair]) if len(row_of) else pair
            for k in range(u(row_start[row]), u(row_start[row + u(1)])):
                continuation += discount * probabilities[k] * abs(value[columns[k]])
        sizes[state] = size = abs(costs[pair]) + continuation + abs(own)
        least = size if 0.0 < size < least else least
        greatest = size if size > greatest else greatest
    return least, greatest


@kernel
def judge_gaps(
    gap: np.ndarray, sizes: np.ndarray, share: float, least: float, working: np.ndarray, noise: float
) -> tuple[float, float, float, int]:
    """A state may keep a gap of ``share`` of its size, or ``least``, or else ``noise`` of its ``working`` size.

    Over the states that have more, return the largest gap, the largest ratio of a gap to its noise,
    the least that any state may keep (negated, for a maximum over ranks), and their number.
    """
    excess = ratio = 0.0
    strictest, count = np.inf, 0
    for state in range(len(gap)):
        size, level = abs(gap[state]), noise * working[state]
        allowed = max(share * sizes[state], least, level)
        if sizes[state] > 0.0:
            strictest = min(strictest, allowed)
        if size > allowed:
            excess, count = max(excess, size), count + 1
            if size > ratio * level:
                ratio = size / level
    return excess, ratio, -strictest, count


@kernel
def inherit_scales(
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    discount: float,
    scales: np.ndarray,
    offset: int,
    policy: np.ndarray,
) -> int:
    """Give each own state of scale 0 that can reach a positive one the discounted scale along one such path.

    ``scales`` has an entry for each column. Return the number of states that got one.
    """
    n = len(policy)
    queue, tail = np.empty(n, np.int32), 0
    inbound_start = np.zeros(n + 2, np.int64)
    for state in range(n):
        if scales[offset + state] == 0.0:
            for k in range(u(row_start[policy[state]]), u(row_start[policy[state] + 1])):
                target = np.int64(columns[k]) - offset
                if scales[columns[k]] > 0.0:
                    found = max(discount * probabilities[k] * scales[columns[k]], SMALLEST_NORMAL)
                    scales[offset + state], queue[tail], tail = found, state, tail + 1
                    break
                if 0 <= target < n:
                    inbound_start[target + 2] += 1
    for state in range(n):
        inbound_start[state + 2] += inbound_start[state + 1]
    sources, chances = np.full(inbound_start[-1], -1, np.int32), np.empty(inbound_start[-1])
    stops = inbound_start[1:].copy()
    for state in range(n):
        if scales[offset + state] == 0.0:
            for k in range(u(row_start[policy[state]]), u(row_start[policy[state] + 1])):
                target = np.int64(columns[k]) - offset
                if 0 <= target < n:
                    sources[stops[target]], chances[stops[target]] = state, probabilities[k]
                    stops[target] += 1
    head = 0
    while head < tail:
        target, head = queue[head], head + 1
        for k in range(inbound_start[target + 1], stops[target]):
            if scales[offset + sources[k]] == 0.0:
                scales[offset + sources[k]] = max(discount * chances[k] * scales[offset + target], SMALLEST_NORMAL)
                queue[tail], tail = sources[k], tail + 1
    return tail


@inlined
def _two_sum(first: float, second: float) -> tuple[float, float]:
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
        high, lost = _two_sum(high, product)
        low += lost + fused_multiply_add(probabilities[k], value[columns[k]], -product)
        size, k = size + abs(product), k + u(1)
    product = discount * high
    return product, discount * low + fused_multiply_add(discount, high, -product), discount * size


@exact_kernel
def advantages(
    pair_start: np.ndarray,
    costs: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    row_of: np.ndarray,
    discount: float,
    value: np.ndarray,
    offset: int,
    longest_row: int,
    advantage: np.ndarray,
    error: np.ndarray,
) -> None:
    """g + γPV - V for each pair as if in twice the precision (Ogita, Rump and Oishi).

    Unless it is empty, ``error`` gets a bound on what is lost.
    """
    shared = np.empty((len(row_start) - 1 if len(row_of) else 0, 3))
    for row in range(len(shared)):
        shared[row, 0], shared[row, 1], shared[row, 2] = _row_exactly(
            row_start, columns, probabilities, discount, value, row
        )
    steps = longest_row + 4.0
    for state in range(len(pair_start) - 1):
        own = value[offset + state]
        for pair in range(u(pair_start[state]), u(pair_start[state + 1])):
            if len(row_of):
                high, low, size = shared[u(row_of[pair]), 0], shared[u(row_of[pair]), 1], shared[u(row_of[pair]), 2]
            else:
                high, low, size = _row_exactly(row_start, columns, probabilities, discount, value, pair)
            total, lost = _two_sum(high, -own)
            total, lost_again = _two_sum(total, costs[pair])
            advantage[pair] = total + (low + lost + lost_again)
            if len(error):
                terms = abs(costs[pair]) + abs(own) + size
                # What underflows is far less than the least normal number, and arithmetic on less is slow.
                error[pair] = EPS * abs(advantage[pair]) + (steps * EPS) ** 2 * terms + SMALLEST_NORMAL * (terms > 0)
