"""Passes over the rates of a model in continuous time."""

import numpy as np

from ipi_petsc.kernels.compile import exact_kernel, u
from ipi_petsc.kernels.rows import ROUNDED_ZERO

_FASTEST = 1e300
ROUNDED_DIAGONAL = 1e-4  # the share by which a printed diagonal may miss its row's total


@exact_kernel
def copy_jumps(
    row_start: np.ndarray,
    columns: np.ndarray,
    rates: np.ndarray,
    states: np.ndarray,
    new_start: np.ndarray,
    new_columns: np.ndarray,
    new_rates: np.ndarray,
) -> tuple[int, int, float, float]:
    """Copy the positive rates to other states than each row's own, and end each row with an entry of 0 for that one.

    Return the first faulty row, or -1. With it comes its faulty entry, or else -1, its diagonal and its total rate.
    """
    written = u(0)
    for row in range(len(states)):
        diagonal = total = 0.0
        for k in range(row_start[row], row_start[row + 1]):
            rate = rates[u(k)]
            stays = columns[u(k)] == states[row]
            if not (abs(rate) < _FASTEST and (stays or rate >= ROUNDED_ZERO)):
                return row, k, 0.0, 0.0
            if stays:
                diagonal += rate
            elif rate > 0:
                total += rate
                new_columns[written] = columns[u(k)]
                new_rates[written] = rate
                written += u(1)
        if diagonal < ROUNDED_ZERO and abs(diagonal + total) > ROUNDED_DIAGONAL * total:
            return row, -1, diagonal, total
        new_columns[written] = states[row]
        new_rates[written] = 0.0
        written += u(1)
        new_start[row + 1] = written
    return -1, -1, 0.0, 0.0


@exact_kernel
def greatest_total(row_start: np.ndarray, rates: np.ndarray) -> float:
    greatest = 0.0
    for row in range(len(row_start) - 1):
        total = 0.0
        for k in range(u(row_start[row]), u(row_start[row + 1])):
            total += rates[k]
        greatest = max(greatest, total)
    return greatest


@exact_kernel
def uniformise(row_start: np.ndarray, rates: np.ndarray, uniform_rate: float) -> None:
    """In place, for rows from ``copy_jumps``: each rate becomes a probability, and the last entry that of staying."""
    for row in range(len(row_start) - 1):
        last = u(row_start[row + 1] - 1)
        total = 0.0
        for k in range(u(row_start[row]), last):
            rates[k] /= uniform_rate
            total += rates[k]
        rates[last] = 1 - total
