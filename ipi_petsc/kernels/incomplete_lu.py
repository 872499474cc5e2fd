"""An incomplete LU factorisation of I - γPπ that keeps the likely moves (Saad's ILUT).

Eliminating a state replaces each move to it by the moves out of it, so the factors' entries are chances. They are kept
as such, without their minus signs, and with the pivots divided out.
"""

from typing import NamedTuple

import numpy as np

from ipi_petsc.kernels.bellman import prefetch_row
from ipi_petsc.kernels.compile import inlined, kernel, signed, u
from ipi_petsc.kernels.rows import EPS

_KEPT_ANYWAY = 0.1  # a move that exists is kept down to this share of the threshold for a new one
# Where the process diffuses, a dropped move is best taken as staying put (Gustafsson's modified ILU). Where it drifts,
# that makes the pivots too small. The chance of coming back to the state tells them apart.
_MOST_STAYING, _STAYING_PER_RETURN = 0.95, 50.0
_HEAD_START = 1 / 8  # of the room, which the first rows may use beyond their share
_TIGHTENING = 1.02  # of the threshold with each row, while more than that is used


class Triangle(NamedTuple):
    starts: np.ndarray
    places: np.ndarray
    chances: np.ndarray


@inlined
def _insert_falling(waiting: np.ndarray, count: int, place: int) -> None:
    while count and waiting[count - u(1)] < place:
        waiting[count], count = waiting[count - u(1)], count - u(1)
    waiting[count] = place


@kernel
def factor(
    slots: np.ndarray,
    targets: np.ndarray,
    chances: np.ndarray,
    order: np.ndarray,
    place_of: np.ndarray,
    threshold: float,
    may_stay: bool,
    lower: Triangle,
    upper: Triangle,
    inverse_pivots: np.ndarray,
) -> tuple[int, bool, bool]:
    """Row i is that of state ``order[i]``. ``place_of`` gives each column's row, and for a ghost their number.

    A new move is made only if it has at least ``threshold`` of the chance of leaving. The two triangles together get
    no more entries than one has room for. Return the work, whether anything was dropped, and whether room was short.
    """
    n = len(order)
    room = len(lower.places)
    one = u(1)
    row = np.zeros(n + 1)
    earlier = np.empty(n, np.uint32)
    later = np.empty(n, np.uint32)
    likeliest, totals = np.empty(n, np.float32), np.empty(n, np.float32)  # of each finished row's moves onward
    n_lower = n_upper = work = u(0)
    bar = threshold
    has_dropped = False
    was_short = False
    for i in range(u(n)):
        prefetch_row(slots, targets, chances, order[min(i + u(4), u(n - 1))])
        is_short = signed(n_lower + n_upper) > room * (_HEAD_START + (1 - _HEAD_START) * 0.95 * i / n)
        bar, was_short = (
            min(bar * _TIGHTENING, 1e3) if is_short else max(bar / _TIGHTENING, threshold),
            was_short | is_short,
        )

        n_earlier = u(0)
        n_later = u(0)
        leaving = 1.0
        row_sum = 0.0
        first, k = u(slots[u(order[i])]), u(slots[u(order[i]) + one])
        while k > first:
            k -= one
            place, row_sum = u(place_of[targets[k]]), row_sum + chances[k]
            if place == i:
                leaving -= chances[k]
            elif place < u(n) and chances[k] > 0.0:
                row[place] = chances[k]
                if place < i:
                    _insert_falling(earlier, n_earlier, place)
                    n_earlier += one
                else:
                    later[n_later], n_later = place, n_later + one
        may_stay &= row_sum < 1 + 1e-9  # a transposed chain can drop more than a pivot holds
        leaving = max(leaving, EPS)
        least_new = bar * leaving
        dropped = 0.0
        first_lower = n_lower
        first_upper = n_upper
        least_kept = _KEPT_ANYWAY * least_new
        row[i] = leaving  # anything but 0, so that a move back here is always added

        while n_earlier:
            n_earlier -= one
            via = u(earlier[n_earlier])
            chance, row[via] = row[via], 0.0
            if chance < least_kept or n_lower + n_upper == u(room):
                dropped += chance
                continue
            lower.places[n_lower] = via
            lower.chances[n_lower] = chance
            n_lower = n_lower + one
            if chance * likeliest[via] < _KEPT_ANYWAY * least_kept:
                dropped += chance * totals[via]
                continue
            k, stop = u(upper.starts[via]), u(upper.starts[via + one])
            work += stop - k
            while k < stop:
                place = u(upper.places[k])
                onward = chance * upper.chances[k]
                k = k + one
                if row[place] != 0.0:
                    row[place] += onward
                elif onward < least_new:
                    dropped += onward
                else:
                    row[place] = onward
                    if place < i:
                        _insert_falling(earlier, n_earlier, place)
                        n_earlier += one
                    else:
                        later[n_later], n_later = place, n_later + one

        returning = row[i] - leaving
        row[i] = 0.0
        total = 0.0
        largest = 0.0
        for k in range(n_later):
            place = u(later[n_later - one - k])
            chance, row[place] = row[place], 0.0
            if chance < least_kept or n_lower + n_upper == u(room):
                dropped += chance
            else:
                upper.places[n_upper] = place
                upper.chances[n_upper] = chance
                n_upper = n_upper + one
                total, largest = total + chance, max(largest, chance)
        staying = min(_MOST_STAYING, _STAYING_PER_RETURN * returning / leaving) if may_stay else 0.0
        inverse_pivots[i] = inverse = 1.0 / max(leaving - returning - staying * dropped, EPS * leaving)
        for k in range(first_lower, n_lower):
            lower.chances[k] *= inverse
        for k in range(first_upper, n_upper):
            upper.chances[k] *= inverse
        likeliest[i] = largest * inverse
        totals[i] = total * inverse
        has_dropped = has_dropped | (dropped > 0.0)
        lower.starts[i + one], upper.starts[i + one] = n_lower, n_upper
    return signed(work), has_dropped, was_short


@kernel
def substitute(lower: Triangle, upper: Triangle, inverse_pivots: np.ndarray, rhs: np.ndarray, x: np.ndarray) -> None:
    """Forward and then back. ``x`` may be ``rhs``."""
    n, k = len(x), u(0)
    for i in range(n):
        total, stop = rhs[i] * inverse_pivots[i], u(lower.starts[i + 1])
        while k < stop:
            total, k = total + lower.chances[k] * x[lower.places[k]], k + u(1)
        x[i] = total
    k = u(upper.starts[n])
    for back in range(n):
        i = u(n - 1 - back)
        total, first = x[i], u(upper.starts[i])
        while k > first:
            k -= u(1)
            total += upper.chances[k] * x[upper.places[k]]
        x[i] = total
