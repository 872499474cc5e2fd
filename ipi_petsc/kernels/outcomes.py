"""From the outcomes of shocks to rows of probabilities."""

import numpy as np

from ipi_petsc.kernels.compile import borrowing_kernel, inlined, u
from ipi_petsc.kernels.rows import sort_row

NEAR = 1e-9  # of the gap between two points: a number this close to one is on it, whatever the axis's precision
STRAY = -(1 << 40)  # stays negative when the offsets of the other axes are added


@inlined
def _interval_of(points: np.ndarray, x: float, per_unit: float) -> int:
    """The gap between two points that holds x, or the nearest. On an even axis the first guess is right."""
    low, high = 0, len(points) - 2
    guess = int(min(max((x - points[0]) * per_unit + NEAR, 0.0), high))
    if points[u(guess)] <= x <= points[u(guess + 1)]:
        return guess
    while low < high:
        middle = (low + high + 1) >> 1
        if points[u(middle)] <= x:
            low = middle
        else:
            high = middle - 1
    return low


@borrowing_kernel
def locate(
    points: np.ndarray,
    roundings: np.ndarray,
    offsets: np.ndarray,
    given: np.ndarray,
    cells: np.ndarray,
    steps: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Fill ``cells`` with the offset of the point that each number lies on, or ``STRAY``. The points are sorted.

    A number lies on a point if it is within that point's entry in ``roundings``.
    If ``shares`` is not empty, a number between two points gets the offset of the lower, the step from there to that of
    the upper, and the upper's share.
    """
    per_unit, interpolates = (len(points) - 1) / (points[-1] - points[0]), len(shares) > 0
    for i in range(len(given)):
        cell = STRAY
        step = 0
        share = 0.0
        if i > 0 and given[i] == given[i - 1]:  # as an axis that stays is for all of a state's actions
            cell = cells[i - 1]
            if interpolates:
                step, share = steps[i - 1], shares[i - 1]
        elif not np.isnan(given[i]):
            place = u(_interval_of(points, given[i], per_unit))
            lower, upper = offsets[place], offsets[place + u(1)]
            above, below = given[i] - points[place], points[place + u(1)] - given[i]
            if abs(above) <= roundings[place] or (interpolates and above < 0):
                cell = lower
            elif abs(below) <= roundings[place + u(1)] or (interpolates and below < 0):
                cell = upper
            elif interpolates:
                cell = lower
                step = upper - lower
                share = above / (points[place + u(1)] - points[place])
        cells[i] = cell
        if interpolates:
            steps[i], shares[i] = step, share


@inlined
def _add(
    column: int,
    chance: float,
    first: int,
    stop: int,
    highest: int,
    slots: np.ndarray,
    columns: np.ndarray,
    chances: np.ndarray,
) -> tuple[int, int]:
    """To the row that lies from ``first`` to ``stop``. Return its new stop and highest column.

    A stale slot points at another column.
    """
    if chance > 0:
        if column <= highest:
            place = first + slots[u(column)]
            if place < stop and columns[u(place)] == column:
                chances[u(place)] += chance
                return stop, highest
        slots[u(column)] = stop - first
        columns[u(stop)] = column
        chances[u(stop)] = chance
        return stop + 1, max(highest, column)
    return stop, highest


@inlined
def _put_in_order(columns: np.ndarray, chances: np.ndarray, first: int, stop: int) -> None:
    """A stock less a rising demand comes in the opposite order, which is the slowest to sort."""
    if stop > first and columns[first] > columns[stop - 1]:
        for k in range((stop - first) >> 1):
            left, right = u(first + k), u(stop - 1 - k)
            columns[left], columns[right] = columns[right], columns[left]
            chances[left], chances[right] = chances[right], chances[left]
    descents = 0
    for k in range(first + 1, stop):
        descents += columns[u(k)] < columns[u(k - 1)]
    if descents:
        sort_row(columns, chances, first, stop)


@borrowing_kernel
def merge_outcomes(
    cells: np.ndarray,
    weights: np.ndarray,
    steps: np.ndarray,
    shares: np.ndarray,
    slots: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    chances: np.ndarray,
) -> int:
    """Fill in a sorted row for each pair. Return the first possible outcome that is a stray, or -1.

    ``cells`` is (pairs, outcomes), and ``weights`` too, or has one row for all. ``steps`` and ``shares`` are as
    ``locate`` leaves them, with a row for each interpolated axis. ``slots`` is scratch, with a place for each state.
    """
    n_pairs, n_outcomes = cells.shape
    n_axes = len(shares)
    stop = 0
    row_start[0] = 0
    for pair in range(n_pairs):
        first = stop
        line = min(pair, len(weights) - 1)
        highest = -1
        for outcome in range(n_outcomes):
            cell = cells[pair, outcome]
            weight = weights[line, outcome]
            at = pair * n_outcomes + outcome
            if weight == 0:
                continue
            if cell < 0:
                return at
            if not n_axes:
                stop, highest = _add(cell, weight, first, stop, highest, slots, columns, chances)
                continue
            # The last axis is done two corners at a time.
            step, share = steps[u(n_axes - 1), u(at)], shares[u(n_axes - 1), u(at)]
            for corner in range(1 << (n_axes - 1)):
                column, chance = cell, weight
                for axis in range(n_axes - 1):
                    is_upper = (corner >> (n_axes - 2 - axis)) & 1
                    column += is_upper * steps[axis, u(at)]
                    chance *= shares[axis, u(at)] if is_upper else 1 - shares[axis, u(at)]
                stop, highest = _add(column, chance * (1 - share), first, stop, highest, slots, columns, chances)
                stop, highest = _add(column + step, chance * share, first, stop, highest, slots, columns, chances)
        _put_in_order(columns, chances, first, stop)
        row_start[pair + 1] = stop
    return -1


@borrowing_kernel
def weighted_means(amounts: np.ndarray, weights: np.ndarray, means: np.ndarray) -> None:
    """Over the last axis of ``amounts``, which is (pairs, any, values). ``weights`` has a row for each pair, or one.

    What has no weight counts for nothing. An infinite amount marks an unavailable pair, whose weights may be anything.
    If nothing has weight, there is a mean only if the amounts agree.
    """
    for pair in range(amounts.shape[0]):
        line = min(pair, len(weights) - 1)
        for other in range(amounts.shape[1]):
            total = whole = infinite = 0.0
            for k in range(amounts.shape[2]):
                amount, weight = amounts[pair, other, k], weights[line, k]
                if weight != 0:
                    total += weight * amount
                    whole += weight
                    infinite += amount if np.isinf(amount) else 0.0
            mean = total / whole if whole != 0 else amounts[pair, other, 0]
            if whole == 0 and not np.isinf(mean):
                for k in range(amounts.shape[2]):
                    mean = mean if amounts[pair, other, k] == mean else np.nan
            means[pair, other] = mean if infinite == 0 else infinite
