"""Passes over a model's CSR rows while it is being made."""

import numpy as np

from ipi_petsc.kernels.compile import inlined, kernel, signed, u, vectorised_kernel

EPS = float(np.finfo(np.float64).eps)
SMALLEST_NORMAL = float(np.finfo(np.float64).tiny)
# Negative only through rounding, as 1 - a - b can be: read as 0.
ROUNDED_ZERO = -4 * EPS
_SHORT_ROW = 16  # too short for SIMD lanes to pay


@inlined
def sort_row(columns: np.ndarray, entries: np.ndarray, start: int, stop: int) -> None:
    """Shell sort: in place, and plain insertion on the short rows that are the rule."""
    stride = 1
    while stride * 9 < stop - start:
        stride = 3 * stride + 1
    while stride:
        for k in range(start + stride, stop):
            column, entry = columns[u(k)], entries[u(k)]
            j = k
            while j - stride >= start and columns[u(j - stride)] > column:
                columns[u(j)], entries[u(j)] = columns[u(j - stride)], entries[u(j - stride)]
                j -= stride
            columns[u(j)], entries[u(j)] = column, entry
        stride //= 3


@vectorised_kernel
def survey_rows(
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    n_states: int,
    sums: np.ndarray,
    copied_columns: np.ndarray,
    copied_probabilities: np.ndarray,
) -> tuple[bool, bool, int]:
    """Fill in the row sums, and the copies unless they are empty, in one pass.

    Return whether all rows are strictly sorted, in range and hold only positive normal numbers; whether all sum to 1
    as nearly as a sum can tell; and the length of the longest.
    """
    flaws = misses = longest = 0
    copies = len(copied_columns) > 0
    for row in range(len(sums)):
        start, stop = u(row_start[row]), u(row_start[row + 1])
        total = 0.0
        if stop - start < u(_SHORT_ROW):
            k, previous = start, -1
            while k < stop:
                total += probabilities[k]
                flaws += (not probabilities[k] >= SMALLEST_NORMAL) | (columns[k] <= previous)
                if copies:
                    copied_columns[k], copied_probabilities[k] = columns[k], probabilities[k]
                previous, k = columns[k], k + u(1)
            flaws += previous >= n_states
        else:
            total = probabilities[start]
            flaws += (not total >= SMALLEST_NORMAL) | (columns[start] < 0) | (columns[stop - u(1)] >= n_states)
            if copies:
                copied_columns[start], copied_probabilities[start] = columns[start], total
                for k in range(start + u(1), stop):
                    column, chance = columns[k], probabilities[k]
                    total += chance
                    flaws += (not chance >= SMALLEST_NORMAL) | (column <= columns[k - u(1)])
                    copied_columns[k], copied_probabilities[k] = column, chance
            else:
                for k in range(start + u(1), stop):
                    total += probabilities[k]
                    flaws += (not probabilities[k] >= SMALLEST_NORMAL) | (columns[k] <= columns[k - u(1)])
        sums[row] = total
        misses += not abs(total - 1.0) <= (signed(stop - start) + 1) * EPS
        longest = max(longest, signed(stop - start))
    return flaws == 0, misses == 0, longest


@kernel
def copy_costs(payoffs: np.ndarray, sign: float, limit: float, costs: np.ndarray) -> tuple[int, int]:
    """Return the first pair whose cost is neither within ``limit`` nor +inf, or -1; and the number at +inf."""
    faults = unavailable = 0
    for pair in range(len(costs)):
        costs[pair] = cost = 0.0 + sign * payoffs[pair]
        unavailable += cost == np.inf
        faults += not abs(cost) <= limit
    for pair in range(len(costs) if faults > unavailable else 0):
        if not abs(costs[pair]) <= limit and costs[pair] != np.inf:
            return pair, unavailable
    return -1, unavailable


@kernel
def count_pairs(states: np.ndarray, first: int, pair_start: np.ndarray) -> None:
    """Fill ``pair_start``, which holds zeros, from the pairs' sorted states."""
    for pair in range(len(states)):
        pair_start[u(states[pair] - first + 1)] = pair + 1
    for state in range(1, len(pair_start)):
        pair_start[state] = max(pair_start[state], pair_start[state - 1])


@kernel
def tidy_rows(row_start: np.ndarray, columns: np.ndarray, probabilities: np.ndarray) -> None:
    """In place: sort each row, add up repeated columns, and drop zeros and denormals, which are slow to multiply."""
    kept = stop = 0
    for row in range(len(row_start) - 1):
        start, stop = stop, row_start[row + 1]
        falls = 0
        for k in range(u(start + 1), u(stop)):
            falls += columns[k] < columns[k - u(1)]
        if falls:
            sort_row(columns, probabilities, start, stop)
        first = kept
        for k in range(start, stop):
            if probabilities[u(k)] < SMALLEST_NORMAL:
                continue
            if kept > first and columns[u(kept - 1)] == columns[u(k)]:
                probabilities[u(kept - 1)] += probabilities[u(k)]
            else:
                columns[u(kept)], probabilities[u(kept)] = columns[u(k)], probabilities[u(k)]
                kept += 1
        row_start[row + 1] = kept


@kernel
def normalise_rows(row_start: np.ndarray, probabilities: np.ndarray, sums: np.ndarray) -> None:
    """Rows that sum to 1 as nearly as a sum can tell are left alone, so a saved model loads bit for bit."""
    for row in range(len(sums)):
        start, stop = row_start[row], row_start[row + 1]
        if abs(sums[row] - 1.0) > (stop - start + 1) * EPS:
            for k in range(u(start), u(stop)):
                probabilities[k] /= sums[row]


@kernel
def mark_columns(columns: np.ndarray, reached: np.ndarray) -> None:
    for column in columns:
        reached[u(column)] = True


@kernel
def renumber_columns(columns: np.ndarray, new_numbers: np.ndarray) -> None:
    for k in range(len(columns)):
        columns[k] = new_numbers[u(columns[k])]


@inlined
def _mix(state: np.uint64, word: np.uint64) -> np.uint64:
    state = (state ^ word) * u(0x9E3779B97F4A7C15)
    return state ^ (state >> u(29))


@inlined
def _mix_row(
    state: np.uint64, row_start: np.ndarray, columns: np.ndarray, bits: np.ndarray, states: np.ndarray, row: int
) -> np.uint64:
    for k in range(u(row_start[row]), u(row_start[row + 1])):
        state = _mix(_mix(state, u(states[u(columns[k])])), bits[k])
    return state


@inlined
def _mix_pair(state: int, action: int, cost_bits: np.uint64) -> np.uint64:
    return _mix(_mix(_mix(u(1), u(state)), u(action)), cost_bits)


@kernel
def hash_row_numbers(
    states: np.ndarray,
    pair_start: np.ndarray,
    actions: np.ndarray,
    cost_bits: np.ndarray,
    row_of: np.ndarray,
    seed: int,
) -> np.uint64:
    """As ``hash_rows``, where the pairs name rows of a matrix whose hash is ``seed``."""
    total = u(0)
    for state in range(len(states)):
        for pair in range(pair_start[state], pair_start[state + 1]):
            total += _mix(_mix(_mix_pair(states[state], actions[pair], cost_bits[pair]), u(row_of[pair])), u(seed))
    return total


@kernel
def hash_rows(
    states: np.ndarray,
    pair_start: np.ndarray,
    actions: np.ndarray,
    cost_bits: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    probability_bits: np.ndarray,
    states_of_columns: np.ndarray,
    row_of: np.ndarray,
) -> np.uint64:
    """A sum of one hash for each pair, so that it does not depend on how the states are spread over ranks."""
    shared = np.empty(len(row_start) - 1 if len(row_of) else 0, np.uint64)
    for row in range(len(shared)):
        shared[row] = _mix_row(u(1), row_start, columns, probability_bits, states_of_columns, row)
    total = u(0)
    for state in range(len(pair_start) - 1):
        for pair in range(pair_start[state], pair_start[state + 1]):
            mixed = _mix_pair(states[state], actions[pair], cost_bits[pair])
            if len(row_of):
                total += _mix(mixed, shared[row_of[pair]])
            else:
                total += _mix_row(mixed, row_start, columns, probability_bits, states_of_columns, pair)
    return total


@kernel
def take_rows(row_start: np.ndarray, entries: np.ndarray, rows: np.ndarray, taken: np.ndarray) -> None:
    written = u(0)
    for row in rows:
        for k in range(u(row_start[row]), u(row_start[row + 1])):
            taken[written] = entries[k]
            written += u(1)


@kernel
def order_by_row(rows: np.ndarray, row_start: np.ndarray, order: np.ndarray) -> None:
    """A stable counting sort of entries by their row."""
    free = row_start[:-1].copy()
    for entry in range(len(rows)):
        order[u(free[u(rows[entry])])] = entry
        free[u(rows[entry])] += 1


@kernel
def compress_rows(dense: np.ndarray, row_start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns and values of the nonzeros. ``row_start`` is filled in from its first entry on."""
    for row in range(len(dense)):
        count = 0
        for column in range(dense.shape[1]):
            count += dense[row, column] != 0.0
        row_start[row + 1] = row_start[row] + count
    columns, entries = np.empty(row_start[-1] - row_start[0], np.int32), np.empty(row_start[-1] - row_start[0])
    written = u(0)
    for row in range(len(dense)):
        for column in range(dense.shape[1] if row_start[row + 1] > row_start[row] else 0):
            if dense[row, column] != 0.0:
                columns[written], entries[written] = column, dense[row, column]
                written += u(1)
    return columns, entries


@kernel
def pairs_are_sorted(states: np.ndarray, actions: np.ndarray) -> bool:
    faults = 0
    for pair in range(u(1), u(len(states))):
        before = pair - u(1)
        faults += (states[pair] < states[before]) | (
            (states[pair] == states[before]) & (actions[pair] <= actions[before])
        )
    return faults == 0
