"""Passes that judge each state by its own equation. The arguments are as for the Bellman sweeps."""

import numpy as np

from ipi_petsc.kernels.compile import kernel, u
from ipi_petsc.kernels.rows import SMALLEST_NORMAL


@kernel
def term_sizes(
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    rows: np.ndarray,
    costs: np.ndarray,
    discount: float,
    value: np.ndarray,
    offset: int,
    best_q: np.ndarray | None,
    worth_reading: float,
    sizes: np.ndarray,
) -> tuple[float, float]:
    """Fill ``sizes`` with |g| + γPπ|V| + |V|, and return the least that is positive and the greatest.

    ``rows`` and ``costs`` are the policy's. Given TV as ``best_q``, |TV - g| stands in for γPπ|V|, which it cannot
    exceed, and the row is read only where 0 < |TV - V| < ``worth_reading``.
    """
    least, greatest = np.inf, 0.0
    for state in range(u(len(rows))):
        own = value[u(offset) + state]
        continuation, reads = 0.0, True
        if best_q is not None:
            reads = 0.0 < abs(best_q[state] - own) < worth_reading
            continuation = 0.0 if reads else abs(best_q[state] - costs[state])
        if reads:
            row = u(rows[state])
            for k in range(u(row_start[row]), u(row_start[row + u(1)])):
                continuation += discount * probabilities[k] * abs(value[columns[k]])
        sizes[state] = size = abs(costs[state]) + continuation + abs(own)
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
                    scales[offset + state] = found
                    queue[tail] = state
                    tail = tail + 1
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
