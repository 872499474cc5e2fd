"""Bellman sweeps.

They take a rank's pairs and CSR rows, and ``value`` with one entry for each column; own state s is column
``offset + s``. A policy holds the index of each state's chosen pair. A row's *continuation* is its γPV.
"""

import numpy as np

from ipi_petsc.kernels.compile import inlined, kernel, prefetch, threaded_kernel, u
from ipi_petsc.kernels.lanes import dot_of_runs
from ipi_petsc.kernels.rows import SMALLEST_NORMAL

LONG_ROW = 16
BLOCK = 256  # states
_PREFETCH_DISTANCE = 8


@inlined
def expected(
    row_start: np.ndarray, columns: np.ndarray, probabilities: np.ndarray, value: np.ndarray, pair: int
) -> float:
    k, stop = u(row_start[u(pair)]), u(row_start[u(pair) + u(1)])
    total = 0.0
    if stop - k >= u(LONG_ROW):
        first = u(columns[k])
        if u(columns[stop - u(1)]) - first + u(1) == stop - k:  # consecutive columns need not be read
            total = dot_of_runs(probabilities, k, value, first, stop - k)
            k = stop
        else:
            second = third = fourth = 0.0
            while k + u(4) <= stop:
                total += probabilities[k] * value[columns[k]]
                second += probabilities[k + u(1)] * value[columns[k + u(1)]]
                third += probabilities[k + u(2)] * value[columns[k + u(2)]]
                fourth += probabilities[k + u(3)] * value[columns[k + u(3)]]
                k += u(4)
            total = (total + second) + (third + fourth)
    while k < stop:
        total += probabilities[k] * value[columns[k]]
        k += u(1)
    return total


@inlined
def split_row(
    columns: np.ndarray, probabilities: np.ndarray, value: np.ndarray, start: int, stop: int, own: int
) -> tuple[float, float, float]:
    """Σ pV and Σ p over the moves of a row that leave the column ``own``, and the chance of staying there."""
    k = start
    total = 0.0
    moves = 0.0
    stay = 0.0
    while k < stop:
        if columns[k] == own:
            stay = probabilities[k]
        else:
            total, moves = total + probabilities[k] * value[columns[k]], moves + probabilities[k]
        k += u(1)
    return total, moves, stay


@inlined
def prefetch_row(row_start: np.ndarray, columns: np.ndarray, probabilities: np.ndarray, pair: int) -> None:
    start, last = row_start[u(pair)], row_start[u(pair) + u(1)] - 1
    prefetch(columns, start)
    prefetch(columns, last)
    prefetch(probabilities, start)
    prefetch(probabilities, min(start + 8, last))
    prefetch(probabilities, min(start + 16, last))


@inlined
def prefetch_states(
    pair_start: np.ndarray,
    costs: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    order: np.ndarray,
    place: int,
    step: int,
) -> None:
    """For a pass through ``order`` by ``step``. Each link of the way to a state's rows is fetched in turn."""
    farthest = place + 3 * _PREFETCH_DISTANCE * step
    if 0 <= farthest < len(order):
        prefetch(pair_start, order[u(farthest)])
        pair = pair_start[u(order[u(farthest - _PREFETCH_DISTANCE * step)])]
        prefetch(row_start, pair)
        prefetch(costs, pair)
        entry = row_start[u(pair_start[u(order[u(place + _PREFETCH_DISTANCE * step)])])]
        prefetch(columns, entry)
        prefetch(probabilities, entry)
        prefetch(probabilities, entry + 8)


@kernel
def cheapest_pairs(pair_start: np.ndarray, costs: np.ndarray, policy: np.ndarray) -> None:
    for state in range(len(policy)):
        best = u(pair_start[state])
        least = costs[best]
        for pair in range(best + u(1), u(pair_start[state + 1])):
            best = pair if costs[pair] < least else best
            least = min(least, costs[pair])
        policy[state] = best


@threaded_kernel
def row_values(
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    discount: float,
    value: np.ndarray,
    rows: np.ndarray | None,
    continuation: np.ndarray,
) -> None:
    """γPV for these rows, or for all."""
    for i in range(len(continuation)):
        if rows is not None:
            prefetch_row(row_start, columns, probabilities, rows[min(i + _PREFETCH_DISTANCE, len(rows) - 1)])
        continuation[i] = discount * expected(row_start, columns, probabilities, value, i if rows is None else rows[i])


@threaded_kernel
def greedy_shared(
    pair_start: np.ndarray,
    costs: np.ndarray,
    row_of: np.ndarray,
    continuation: np.ndarray,
    policy: np.ndarray,
    best_q: np.ndarray,
) -> None:
    """``greedy`` for pairs that share rows, whose γPV is ``continuation``.

    A pair is seldom better than the best so far, so four are tested at once. A NaN is never chosen.
    """
    for state in range(len(policy)):
        best = u(policy[state])
        pair = u(pair_start[state])
        stop = u(pair_start[state + 1])
        least = costs[best] + continuation[u(row_of[best])]
        while pair + u(4) <= stop:
            prefetch(costs, pair + u(256))
            prefetch(row_of, pair + u(256))
            lowest = least
            for k in range(4):
                q = costs[pair + u(k)] + continuation[u(row_of[pair + u(k)])]
                lowest = q if q < lowest else lowest
            if lowest < least:
                best, least = pair, lowest
                while costs[best] + continuation[u(row_of[best])] != least:
                    best += u(1)
            pair += u(4)
        while pair < stop:
            q = costs[pair] + continuation[u(row_of[pair])]
            if q < least:
                best, least = pair, q
            pair += u(1)
        policy[state], best_q[state] = best, least


@threaded_kernel
def greedy(
    pair_start: np.ndarray,
    costs: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    discount: float,
    value: np.ndarray,
    policy: np.ndarray,
    best_q: np.ndarray,
) -> None:
    """Make ``policy`` greedy, keeping its action on a tie, and ``best_q`` TV."""
    for state in range(len(policy)):
        current = u(policy[state])
        best = current
        least = np.inf
        current_q = np.inf
        for pair in range(u(pair_start[state]), u(pair_start[state + 1])):
            q = costs[pair] + discount * expected(row_start, columns, probabilities, value, pair)
            current_q = q if pair == current else current_q
            best = pair if q < least else best
            least = q if q < least else least
        policy[state] = best if least < current_q else current
        best_q[state] = least


@kernel
def take_stock(
    value: np.ndarray, best_q: np.ndarray, gap: np.ndarray, policy: np.ndarray, previous_policy: np.ndarray
) -> tuple[float, float, float, int]:
    """Return the ∞-norm of the new ``gap`` (infinite for NaN), how far V is above and below 0, and the changes."""
    residual = above = below = 0.0
    changes = broken = 0
    for state in range(len(gap)):
        gap[state] = difference = best_q[state] - value[state]
        residual = _larger(abs(difference), residual)
        broken += difference != difference
        above, below = _larger(value[state], above), _larger(-value[state], below)
        changes += policy[state] != previous_policy[state]
        previous_policy[state] = policy[state]
    return np.inf if broken else residual, above, below, changes


@inlined
def _larger(first: float, second: float) -> float:
    return first if first > second else second


@kernel
def bound_table(
    value: np.ndarray, previous: np.ndarray, discount: float, rounding: float, shift: int, table: np.ndarray
) -> bool:
    """Fill ``table`` for ``greedy_eliminating`` and copy ``value`` to ``previous``. Return whether both were finite.

    The columns are cut into runs of 2^shift. Row 1 + j(j + 1)/2 + i of the table is for a pair that reaches runs
    i to j only, and row 0 for any pair. It holds γ min ΔV, the least rise of the pair's Q-value, and γ min V, the
    least that Q exceeds the cost by. Both are lowered so that rounding cannot lift a bound above its Q-value.
    """
    n_runs = ((len(value) - 1) >> shift) + 1
    least = np.empty((n_runs, 2))
    size, is_finite = 0.0, True
    for run in range(n_runs):
        change = lowest = np.inf
        for i in range(u(run << shift), u(min((run + 1) << shift, len(value)))):
            step = value[i] - previous[i]
            change, lowest = min(change, step), min(lowest, value[i])
            size = _larger(size, abs(value[i]) + abs(step))
            is_finite &= abs(step) < np.inf
            previous[i] = value[i]
        least[run, 0], least[run, 1] = change, lowest
    for column in range(2):
        table[0, column] = discount * least[:, column].min() - rounding * size
        for high in range(n_runs if len(table) > 1 else 0):
            lowest = np.inf
            for low in range(high, -1, -1):
                lowest = min(lowest, least[low, column])
                table[1 + high * (high + 1) // 2 + low, column] = discount * lowest - rounding * size
    return is_finite


@threaded_kernel
def greedy_eliminating(
    pair_start: np.ndarray,
    costs: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    discount: float,
    value: np.ndarray,
    policy: np.ndarray,
    best_q: np.ndarray,
    lower: np.ndarray,
    spans: np.ndarray,
    table: np.ndarray,
    shift: int,
    queue: np.ndarray,
) -> int:
    """``greedy``, without reading the rows whose Q-value cannot be the least. Return the entries read.

    ``lower`` bounds each pair's Q-value at the previous call, and ``table`` (see ``bound_table``) tells how far it can
    have moved since. A pair's entry in ``spans`` is its row of that table; it starts as 0 and is set when first needed.
    In each block of states, the rows that may win are queued first and read after, so that they can be prefetched.
    """
    n = len(policy)
    read = 0
    for first in range(0, n, BLOCK):
        last = min(first + BLOCK, n)
        if len(table) == 1:  # the common case, in a form that is vectorised
            drift, floor = table[0, 0], table[0, 1]
            for pair in range(u(pair_start[first]), u(pair_start[last])):
                lower[pair] = _larger(lower[pair] + drift, costs[pair] + floor)
        else:
            for pair in range(u(pair_start[first]), u(pair_start[last])):
                lower[pair] = _larger(lower[pair] + table[spans[pair], 0], costs[pair] + table[spans[pair], 1])
        for state in range(u(first), u(last)):
            prefetch_row(row_start, columns, probabilities, policy[min(state + u(_PREFETCH_DISTANCE), u(n - 1))])
            pair = u(policy[state])
            lower[pair] = best_q[state] = costs[pair] + discount * expected(
                row_start, columns, probabilities, value, pair
            )
            read += row_start[pair + u(1)] - row_start[pair]
        queued = 0
        for state in range(u(first), u(last)):
            q = best_q[state]
            rivals = 0
            for pair in range(u(pair_start[state]), u(pair_start[state + u(1)])):
                rivals += lower[pair] < q
            if rivals:
                for pair in range(u(pair_start[state]), u(pair_start[state + u(1)])):
                    queue[u(queued), 0], queue[u(queued), 1] = state, pair
                    queued += lower[pair] < q
        for i in range(queued):
            prefetch_row(row_start, columns, probabilities, queue[u(min(i + _PREFETCH_DISTANCE, queued - 1)), 1])
            owner, pair = u(queue[i, 0]), u(queue[i, 1])
            if len(table) > 1 and spans[pair] == 0:
                low, high = columns[u(row_start[pair])] >> shift, columns[u(row_start[pair + u(1)] - 1)] >> shift
                spans[pair] = 1 + high * (high + 1) // 2 + low
                lower[pair] = _larger(lower[pair], costs[pair] + table[spans[pair], 1])
            if lower[pair] < best_q[owner]:
                q = costs[pair] + discount * expected(row_start, columns, probabilities, value, pair)
                read += row_start[pair + u(1)] - row_start[pair]
                lower[pair] = q
                if q < best_q[owner]:
                    best_q[owner], policy[owner] = q, pair
    return read


@kernel
def gauss_seidel(
    pair_start: np.ndarray,
    costs: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    discount: float,
    value: np.ndarray,
    offset: int,
    backward: bool,
    result: np.ndarray,
) -> None:
    """Solve each state's own Bellman equation in turn. ``result`` is ``value`` itself, or else this is Jacobi's."""
    n = len(pair_start) - 1
    for i in range(n):
        state = u(n - 1 - i if backward else i)
        own = u(offset) + state
        least = np.inf
        first, stop = u(pair_start[state]), u(pair_start[state + u(1)])
        for count in range(stop - first):
            pair = stop - u(1) - count if backward else first + count  # one way through memory, for the prefetcher
            total, _, stay = split_row(
                columns, probabilities, value, u(row_start[pair]), u(row_start[pair + u(1)]), own
            )
            q = (costs[pair] + discount * total) / max(1.0 - discount * stay, SMALLEST_NORMAL)
            least = q if q < least else least
        result[own] = least
