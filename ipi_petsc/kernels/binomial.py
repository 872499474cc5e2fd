"""Rows of binomial probabilities, by the ratio of neighbouring terms, which spares a pmf call for each."""

import numpy as np

from ipi_petsc.kernels.compile import kernel, u
from ipi_petsc.kernels.rows import SMALLEST_NORMAL


def binomial_rows(
    trials: np.ndarray, chance: np.ndarray, fewest: np.ndarray, most: np.ndarray, cutoff: float, top: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """CSR arrays, in which row r holds Binomial(trials[r], chance[r]) on fewest[r]..most[r], normalised.

    i successes go to column top - i. Terms below ``cutoff`` times the largest are left out.
    """
    capacity = int((most - fewest + 1).sum())
    row_start = np.zeros(len(trials) + 1, np.int64)
    columns = np.empty(capacity, np.int32)
    probabilities = np.empty(capacity)
    _fill_rows(trials, chance, fewest, most, cutoff, top, row_start, columns, probabilities)
    for entries in (columns, probabilities):
        entries.resize(row_start[-1], refcheck=False)
    return row_start, columns, probabilities


@kernel
def _fill_rows(
    trials: np.ndarray,
    chance: np.ndarray,
    fewest: np.ndarray,
    most: np.ndarray,
    cutoff: float,
    top: int,
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
) -> None:
    terms = np.empty((most - fewest).max() + 1 if len(trials) else 0)
    cutoff = max(cutoff, SMALLEST_NORMAL * len(terms))
    written = 0
    for row in range(len(trials)):
        n = trials[row]
        q = chance[row]
        base = fewest[row]
        low = high = min(max(int((n + 1) * q), base), most[row])
        terms[low - base] = total = 1.0
        odds, term = q / (1.0 - q), 1.0
        while high < most[row]:
            term *= odds * (n - high) / (high + 1)
            if term < cutoff:
                break
            high += 1
            terms[u(high - base)] = term
            total += term
        odds, term = (1.0 - q) / q, 1.0
        while low > base:
            term *= odds * low / (n - low + 1)
            if term < cutoff:
                break
            low -= 1
            terms[u(low - base)] = term
            total += term
        scale = 1.0 / total
        for k in range(high - low + 1):
            columns[u(written + k)] = top - high + k
            probabilities[u(written + k)] = terms[u(high - base - k)] * scale
        written += high - low + 1
        row_start[row + 1] = written
