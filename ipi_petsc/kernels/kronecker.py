"""Passes over a Kronecker product that never multiply it out.

A *contraction* applies one factor, in CSR form, along the middle axis of an array (outer, columns, inner). The result
is (outer, rows, inner), and a place in it is counted with the last axis running fastest.

A *stack* is all the factors as one CSR matrix, with a table that has, for each factor, its first row there, its rows
and its columns. The first row of an identity is -1.
"""

import numpy as np

from ipi_petsc.kernels.advantages import two_sum
from ipi_petsc.kernels.compile import exact_kernel, fused_multiply_add, inlined, kernel, u
from ipi_petsc.kernels.rows import SMALLEST_NORMAL

_RUN = 512  # neighbours that are summed together, and stay in the fastest cache from one entry to the next
_STRIP, _PLACES_PER_VISIT = 1024, 16  # a strip is made wider if a stretch would have fewer places in it


@inlined
def _add_run(
    columns: np.ndarray,
    probabilities: np.ndarray,
    start: int,
    stop: int,
    source: np.ndarray,
    base: int,
    inner: int,
    target: np.ndarray,
    place: int,
    length: int,
) -> None:
    """One row of the factor, for ``length`` neighbours along the inner axis. The loops over those are vectorised."""
    first, chance = base + u(columns[start]) * inner, probabilities[start]
    for j in range(length):
        target[place + j] = chance * source[first + j]
    for k in range(start + u(1), stop):
        first, chance = base + u(columns[k]) * inner, probabilities[k]
        for j in range(length):
            target[place + j] = fused_multiply_add(chance, source[first + j], target[place + j])


@inlined
def _one_place(
    columns: np.ndarray, probabilities: np.ndarray, start: int, stop: int, source: np.ndarray, base: int, inner: int
) -> float:
    """As ``_add_run`` for a length of 1, with the same roundings."""
    total, k = probabilities[start] * source[base + u(columns[start]) * inner], start + u(1)
    while k < stop:
        total, k = fused_multiply_add(probabilities[k], source[base + u(columns[k]) * inner], total), k + u(1)
    return total


@kernel
def contract(
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    n_columns: int,
    n_inner: int,
    source: np.ndarray,
    target: np.ndarray,
) -> None:
    inner, place = u(n_inner), u(0)
    for base in range(u(0), u(len(source)), u(n_columns) * inner):
        for row in range(len(row_start) - 1):
            start, stop = u(row_start[row]), u(row_start[row + 1])
            if n_inner == 1:
                target[place] = _one_place(columns, probabilities, start, stop, source, base, inner)
            else:
                _add_run(columns, probabilities, start, stop, source, base, inner, target, place, inner)
            place += inner


@kernel
def contract_transposed(
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    n_columns: int,
    n_inner: int,
    places: np.ndarray,
    weights: np.ndarray,
    target: np.ndarray,
) -> None:
    """Add to ``target`` the transposed contraction of an array that has these weights at these places, and else 0."""
    inner = u(n_inner)
    n_rows = u(len(row_start) - 1)
    for i in range(len(places)):
        line, within = divmod(u(places[i]), inner)
        outer, row = divmod(line, n_rows)
        base = outer * u(n_columns) * inner + within
        for k in range(u(row_start[row]), u(row_start[row + u(1)])):
            target[base + u(columns[k]) * inner] += probabilities[k] * weights[i]


@inlined
def _locate(place: int, n_rows: int, n_columns: int, inner: int) -> tuple[int, int, int]:
    """The factor's row for a place in the result, its place along the inner axis, and where its column 0 is read."""
    line = u(place) // inner
    outer, j = line // u(n_rows), u(place) - line * inner
    return line - outer * u(n_rows), j, outer * u(n_columns) * inner + j


@inlined
def _ends_of_stretches(places: np.ndarray, inner: int) -> np.ndarray:
    """A *stretch* is a sequence of rising places that differ only along the inner axis."""
    ends = np.empty(len(places), np.int64)
    count = 0
    i = u(0)
    while i < u(len(places)):
        next_line = (places[i] // inner + 1) * inner
        i += u(1)
        while i < u(len(places)) and places[i - u(1)] < places[i] < next_line:
            i += u(1)
        ends[count], count = i, count + 1
    return ends[:count]


@kernel
def contract_at(
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    n_columns: int,
    n_inner: int,
    source: np.ndarray,
    places: np.ndarray,
    target: np.ndarray,
) -> None:
    """``contract``, only at these places of its result.

    Different rows of the factor read the same parts of the source. So all stretches take their places in one strip of
    the inner axis, which then stays in the cache, before any goes on to the next strip.
    """
    inner, ends = u(n_inner), _ends_of_stretches(places, n_inner)
    cursors = np.concatenate((np.zeros(1, np.int64), ends[:-1]))
    width = max(_STRIP, _PLACES_PER_VISIT * n_inner * len(ends) // max(len(places), 1))
    for edge in range(width, n_inner + width, width):
        for stretch in range(len(ends)):
            i, end = u(cursors[stretch]), u(ends[stretch])
            if i == end:
                continue
            row, j, base = _locate(places[i], len(row_start) - 1, n_columns, inner)
            start = u(row_start[row])
            stop = u(row_start[row + u(1)])
            line = u(places[i]) - j
            while i < end and u(places[i]) - line < u(edge):
                first, length = (base - j) + (u(places[i]) - line), min(end - i, u(_RUN))
                if length > 1 and u(places[i + length - u(1)] - places[i]) == length - u(1):  # they have no gaps
                    _add_run(columns, probabilities, start, stop, source, first, inner, target, i, length)
                    i += length
                else:
                    target[i] = _one_place(columns, probabilities, start, stop, source, first, inner)
                    i += u(1)
            cursors[stretch] = i


@exact_kernel
def scale_exactly(discount: float, value: np.ndarray) -> np.ndarray:
    """γV as the sum of two numbers, and γ|V|: the three numbers that ``contract_exactly`` carries for each place."""
    scaled = np.empty((len(value), 3))
    for i in range(len(value)):
        product = discount * value[i]
        scaled[i, 0], scaled[i, 1] = product, fused_multiply_add(discount, value[i], -product)
        scaled[i, 2] = abs(product)
    return scaled


@exact_kernel
def contract_exactly(
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    n_columns: int,
    n_inner: int,
    source: np.ndarray,
    places: np.ndarray,
    target: np.ndarray,
) -> None:
    """``contract_at`` as if in twice the precision, on numbers as ``advantages.exact_continuations`` gives them."""
    inner = u(n_inner)
    for i in range(len(places)):
        row, _, base = _locate(places[i], len(row_start) - 1, n_columns, inner)
        high = low = size = 0.0
        for k in range(u(row_start[row]), u(row_start[row + u(1)])):
            read, chance = base + u(columns[k]) * inner, probabilities[k]
            product = chance * source[read, 0]
            high, lost = two_sum(high, product)
            low += (lost + fused_multiply_add(chance, source[read, 0], -product)) + chance * source[read, 1]
            size += chance * source[read, 2]
        target[i, 0] = high
        target[i, 1] = low
        target[i, 2] = size


@kernel
def contract_drifts(
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    n_columns: int,
    n_inner: int,
    source: np.ndarray,
    places: np.ndarray,
    target: np.ndarray,
) -> None:
    """``contract_at`` in differences, on numbers as ``differences.drifts_from_origins`` gives them.

    A place takes over the origin of its likeliest column. The others' drifts are moved to that origin.
    """
    inner = u(n_inner)
    for i in range(len(places)):
        row, _, base = _locate(places[i], len(row_start) - 1, n_columns, inner)
        start, stop = row_start[row], row_start[row + u(1)]
        origin = base + u(columns[start + np.argmax(probabilities[start:stop])]) * inner
        coarse = source[origin, 0]
        fine = source[origin, 1]
        drift = 0.0
        variation = 0.0
        for k in range(u(start), u(stop)):
            read = base + u(columns[k]) * inner
            step, finer_step = source[read, 0] - coarse, source[read, 1] - fine
            drift += probabilities[k] * ((step + finer_step) + source[read, 2])
            variation += probabilities[k] * (abs(step) + abs(finer_step) + source[read, 3])
        target[i, 0] = coarse
        target[i, 1] = fine
        target[i, 2] = drift
        target[i, 3] = variation


@inlined
def split_row_number(shapes: np.ndarray, row: int, digits: np.ndarray) -> None:
    """The row of each factor that a row of the product is made of."""
    rest = u(row)
    for factor in range(len(shapes) - 1, 0, -1):
        higher = rest // u(shapes[factor, 1])
        digits[factor], rest = rest - higher * u(shapes[factor, 1]), higher
    digits[0] = rest


@kernel
def count_product_entries(row_start: np.ndarray, shapes: np.ndarray, rows: np.ndarray) -> float:
    """Of these rows of a stack's product. It is a float, since no integer need hold it."""
    digits, total = np.empty(len(shapes), np.int64), 0.0
    for row in rows:
        split_row_number(shapes, row, digits)
        length = 1.0
        for factor in range(len(shapes)):
            if shapes[factor, 0] >= 0:
                stacked = u(shapes[factor, 0] + digits[factor])
                length *= row_start[stacked + u(1)] - row_start[stacked]
        total += length
    return total


@exact_kernel
def multiply_out(
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    shapes: np.ndarray,
    rows: np.ndarray,
    new_start: np.ndarray,
    new_columns: np.ndarray,
    new_probabilities: np.ndarray,
) -> None:
    """These rows of a stack's product, as CSR. A probability that underflows is left out, as in any model."""
    digits, first = np.empty(len(shapes), np.int64), 0
    for i in range(len(rows)):
        split_row_number(shapes, rows[i], digits)
        new_columns[u(first)] = 0
        new_probabilities[u(first)] = 1.0
        length = 1
        for factor in range(len(shapes)):
            width = shapes[factor, 2]
            if shapes[factor, 0] < 0:
                for entry in range(u(first), u(first + length)):
                    new_columns[entry] = new_columns[entry] * width + digits[factor]
                continue
            stacked = u(shapes[factor, 0] + digits[factor])
            start, count = u(row_start[stacked]), row_start[stacked + u(1)] - row_start[stacked]
            # Each entry so far becomes ``count`` entries. From the last, so that none is overwritten before its turn.
            for old in range(length - 1, -1, -1):
                column, chance = new_columns[u(first + old)] * width, new_probabilities[u(first + old)]
                place = u(first + old * count)
                for k in range(u(count)):
                    new_columns[place + k] = column + columns[start + k]
                    new_probabilities[place + k] = chance * probabilities[start + k]
            length *= count
        kept = u(first)
        for entry in range(u(first), u(first + length)):
            new_columns[kept], new_probabilities[kept] = new_columns[entry], new_probabilities[entry]
            kept += u(new_probabilities[entry] >= SMALLEST_NORMAL)
        new_start[i + 1] = kept
        first = new_start[i + 1]
