"""Finding the rows of a CSR matrix that are equal, bit for bit. ``bits`` is a view of the probabilities as uint64."""

import numpy as np

from ipi_petsc.kernels.bellman import prefetch_row
from ipi_petsc.kernels.compile import borrowing_kernel, inlined, prefetch, u

_MOST_HASHED = 16  # entries of a row, spread evenly
_MOST_PROBES = 8  # a row that has not been found by then counts as new, which costs only speed
AT_A_TIME = 32  # rows, whose cache misses overlap


@inlined
def _hash_of(row_start: np.ndarray, columns: np.ndarray, bits: np.ndarray, row: int) -> int:
    k, stop = u(row_start[u(row)]), u(row_start[u(row + 1)])
    total, stride = stop - k, (stop - k) // u(_MOST_HASHED) + u(1)
    while k < stop:
        total, k = total * u(33) + (bits[k] ^ u(columns[k])), k + stride
    total = (total ^ (total >> u(32))) * u(0x9E3779B97F4A7C15)
    return (total ^ (total >> u(29))) * u(0x9E3779B97F4A7C15) >> u(32)


@borrowing_kernel
def hash_some_rows(
    row_start: np.ndarray, columns: np.ndarray, bits: np.ndarray, rows: np.ndarray, hashes: np.ndarray
) -> None:
    for i in range(len(rows)):
        prefetch_row(row_start, columns, bits, rows[min(i + 8, len(rows) - 1)])
        hashes[i] = _hash_of(row_start, columns, bits, rows[i])


@borrowing_kernel
def copy_distinct_rows(
    row_start: np.ndarray,
    columns: np.ndarray,
    bits: np.ndarray,
    kept_start: np.ndarray,
    kept_columns: np.ndarray,
    kept_bits: np.ndarray,
    numbers: np.ndarray,
    table: np.ndarray,
    places: np.ndarray,
) -> int:
    """Keep one of each row, and fill in which that is for all. Return how many are kept, or -1 if they do not fit.

    ``table`` is zeros, and its length a power of two. ``places`` is scratch, of length ``AT_A_TIME``.
    """
    count = 0
    mask = u(len(table) - 1)
    kept_start[0] = 0
    for first in range(0, len(numbers), AT_A_TIME):
        n_rows = min(AT_A_TIME, len(numbers) - first)
        for i in range(n_rows):
            places[i] = _hash_of(row_start, columns, bits, first + i) & mask
            prefetch(table, places[i])
        for i in range(n_rows):
            prefetch(kept_start, table[places[i]])
        for i in range(n_rows):
            if table[places[i]]:
                prefetch_row(kept_start, kept_columns, kept_bits, table[places[i]] - 1)
        for i in range(n_rows):
            start, length = u(row_start[first + i]), u(row_start[first + i + 1] - row_start[first + i])
            place, number = places[i], count
            for _ in range(_MOST_PROBES):
                if table[place] == 0:
                    table[place] = count + 1  # 0 is for an empty place
                    break
                other = u(kept_start[u(table[place] - 1)])
                if u(kept_start[u(table[place])]) - other == length:
                    difference = u(0)
                    for k in range(length):
                        difference |= bits[start + k] ^ kept_bits[other + k]
                        difference |= u(columns[start + k] ^ kept_columns[other + k])
                    if not difference:
                        number = table[place] - 1
                        break
                place = (place + u(1)) & mask
            numbers[first + i] = number
            if number == count:
                end = u(kept_start[u(count)])
                if end + length > u(len(kept_bits)):
                    return -1
                for k in range(length):
                    kept_columns[end + k], kept_bits[end + k] = columns[start + k], bits[start + k]
                kept_start[u(count + 1)], count = end + length, count + 1
    return count
