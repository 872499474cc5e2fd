"""Elimination without subtraction (Grassmann, Taksar and Heyman), in numbers that neither overflow nor underflow.

A wide number is a row (m, e) that stands for m 2^(256 e). It is never negative, and 0 is (0, -inf).
A triangular factor is CSR: starts, columns and wide entries. The upper one is divided by the pivots.
"""

import numpy as np

from ipi_petsc.kernels.compile import exact_kernel, inlined, lowest_bit, signed, u

BITS = 256
_DOWN = 2.0**-BITS
_LEAST = 2.0 ** -(BITS // 2)
_MOST = 2.0 ** (BITS // 2)
Wide = tuple[float, float]
Factor = tuple[np.ndarray, np.ndarray, np.ndarray]


@inlined
def _normal(mantissa: float, exponent: float) -> Wide:
    while _MOST < mantissa < np.inf:
        mantissa, exponent = mantissa * _DOWN, exponent + 1
    while 0.0 < mantissa < _LEAST:
        mantissa, exponent = mantissa / _DOWN, exponent - 1
    return mantissa, exponent if mantissa else -np.inf


@inlined
def _lowering(exponents: float) -> float:
    """Three exponents down, a product of two normal numbers is less than 2^-256 of any other."""
    return _DOWN if exponents == 1 else _DOWN * _DOWN if exponents == 2 else 0.0


@inlined
def _add(sums: np.ndarray, i: int, mantissa: float, exponent: float) -> None:
    if exponent == sums[i, 1]:
        sums[i, 0] += mantissa
    elif exponent < sums[i, 1]:
        sums[i, 0] += mantissa * _lowering(sums[i, 1] - exponent)
    else:
        sums[i, 0], sums[i, 1] = mantissa + sums[i, 0] * _lowering(exponent - sums[i, 1]), exponent


@exact_kernel
def widen(numbers: np.ndarray) -> np.ndarray:
    wide = np.empty((len(numbers), 2))
    for i in range(len(numbers)):
        wide[i, 0], wide[i, 1] = _normal(numbers[i], 0.0)
    return wide


@exact_kernel
def _pivot(entries: np.ndarray, exiting: float, exit_exponent: float) -> Wide:
    """Their sum, with Kahan's compensation, so that its error does not grow with the length of the row."""
    exponent = exit_exponent
    for k in range(len(entries)):
        exponent = max(exponent, entries[k, 1])
    total, lost = exiting if exit_exponent == exponent else exiting * _lowering(exponent - exit_exponent), 0.0
    for k in range(len(entries)):
        term = entries[k, 0] * (1.0 if entries[k, 1] == exponent else _lowering(exponent - entries[k, 1])) - lost
        lost, total = ((total + term) - total) - term, total + term
    return _normal(total, exponent)


@exact_kernel
def eliminate(
    moves: Factor, exits: np.ndarray, lower: Factor, upper: Factor, pivots: np.ndarray, first: int, quantum: int
) -> tuple[int, int]:
    """Factor the rows from ``first`` on, for about ``quantum`` operations. Return the next row and the work.

    ``exits`` are the chances of leaving the system, and are overwritten. The row is -1 if the factors are full, or
    if some states never leave.
    """
    n, work = len(exits), 0
    lower_start, lower_columns, lower_entries = lower
    upper_start, upper_columns, upper_entries = upper
    row, present = widen(np.zeros(n)), np.zeros((n + 63) // 64, np.uint64)
    for i in range(first, n):
        if work > quantum:
            return i, work
        if max(lower_start[i], upper_start[i]) + n > len(upper_columns):
            return -1, work
        word = i >> 6
        last_word = 0
        below = lower_start[i]
        above = upper_start[i]
        for k in range(moves[0][i], moves[0][i + 1]):
            j = signed(moves[1][k])
            row[j, 0], row[j, 1] = moves[2][k, 0], moves[2][k, 1]
            present[j >> 6] |= u(1) << u(j & 63)
            word, last_word = min(word, j >> 6), max(last_word, j >> 6)
        while word <= last_word:
            if not present[u(word)]:
                word, work = word + 1, work + (word % 4 == 0)
                continue
            j = 64 * word + lowest_bit(present[u(word)])
            present[u(word)] &= present[u(word)] - u(1)
            factor, exponent = _normal(row[j, 0], row[j, 1])
            row[j, 0], row[j, 1] = 0.0, -np.inf
            if j > i:
                upper_columns[above] = j
                upper_entries[above, 0] = factor
                upper_entries[above, 1] = exponent
                above += 1
            elif j < i:
                lower_columns[below] = j
                lower_entries[below, 0] = factor
                lower_entries[below, 1] = exponent
                below, work = below + 1, work + 3 + upper_start[j + 1] - upper_start[j]
                _add(exits, i, factor * exits[j, 0], exponent + exits[j, 1])
                for k in range(u(upper_start[j]), u(upper_start[j + 1])):
                    column = upper_columns[k]
                    _add(row, column, factor * upper_entries[k, 0], exponent + upper_entries[k, 1])
                    present[column >> 6] |= u(1) << u(column & 63)
                if upper_start[j] < upper_start[j + 1]:
                    last_word = max(last_word, signed(upper_columns[upper_start[j + 1] - 1] >> 6))
        exiting, exit_exponent = _normal(exits[i, 0], exits[i, 1])
        pivot, exponent = _pivot(upper_entries[upper_start[i] : above], exiting, exit_exponent)
        if not pivot > 0.0:
            return -1, work
        for k in range(upper_start[i], above):
            upper_entries[k, 0], upper_entries[k, 1] = _normal(
                upper_entries[k, 0] / pivot, upper_entries[k, 1] - exponent
            )
        exits[i, 0], exits[i, 1] = _normal(exiting / pivot, exit_exponent - exponent)
        pivots[i, 0] = pivot
        pivots[i, 1] = exponent
        lower_start[i + 1] = below
        upper_start[i + 1] = above
    return n, work


@exact_kernel
def substitute(factor: Factor, pivots: np.ndarray, x: np.ndarray, backward: bool, transposed: bool) -> None:
    """Solve with one factor, or with its transpose, in place. The upper one takes empty ``pivots``."""
    starts, columns, entries = factor
    for step in range(len(x)):
        i = len(x) - 1 - step if backward else step
        for k in range(starts[i], starts[i] if transposed else starts[i + 1]):
            _add(x, i, entries[k, 0] * x[columns[k], 0], entries[k, 1] + x[columns[k], 1])
        if len(pivots):
            x[i, 0], x[i, 1] = x[i, 0] / pivots[i, 0], x[i, 1] - pivots[i, 1]
        x[i, 0], x[i, 1] = _normal(x[i, 0], x[i, 1])
        for k in range(starts[i], starts[i + 1] if transposed else starts[i]):
            _add(x, columns[k], entries[k, 0] * x[i, 0], entries[k, 1] + x[i, 1])
