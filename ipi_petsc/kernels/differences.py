"""The undiscounted Bellman equation in differences, g + Σ p (V' - V).

So a row sums to 1 whatever was stored for its self-loop, and the rounding follows the differences instead of V.
``value`` has a coarse and a fine part for each column, whose sum is V, and ``own`` is its rows for the states whose
pairs are given. The result has each pair's *drift*, Σ p (V' - V), as row 0, and a bound on Σ p |V' - V| as row 1.
"""

import numpy as np

from ipi_petsc.kernels.compile import inlined, kernel, u


@inlined
def _drift_from(
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    value: np.ndarray,
    row: int,
    coarse: float,
    fine: float,
) -> tuple[float, float]:
    """Both results for one row, from V = coarse + fine. An empty row ends the process, where V' is 0."""
    k, stop = u(row_start[u(row)]), u(row_start[u(row) + u(1)])
    if k == stop:
        return -(coarse + fine), abs(coarse) + abs(fine)
    drift = variation = 0.0
    while k < stop:
        step, finer_step = value[columns[k], 0] - coarse, value[columns[k], 1] - fine
        drift += probabilities[k] * (step + finer_step)
        variation += probabilities[k] * (abs(step) + abs(finer_step))
        k += u(1)
    return drift, variation


@kernel
def drifts(
    pair_start: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    value: np.ndarray,
    own: np.ndarray,
    found: np.ndarray,
) -> None:
    for state in range(len(own)):
        coarse, fine = own[state, 0], own[state, 1]
        for pair in range(u(pair_start[state]), u(pair_start[state + 1])):
            found[0, pair], found[1, pair] = _drift_from(row_start, columns, probabilities, value, pair, coarse, fine)


@kernel
def drifts_from_origins(
    row_start: np.ndarray, columns: np.ndarray, probabilities: np.ndarray, value: np.ndarray
) -> np.ndarray:
    """For each row, the two parts of V at its *origin*, the likeliest next state, and both results from there."""
    of_rows = np.zeros((len(row_start) - 1, 4))
    for row in range(len(of_rows)):
        start, stop = row_start[row], row_start[row + 1]
        if start < stop:
            origin = columns[start + np.argmax(probabilities[start:stop])]
            of_rows[row, 0], of_rows[row, 1] = coarse, fine = value[origin, 0], value[origin, 1]
            of_rows[row, 2], of_rows[row, 3] = _drift_from(row_start, columns, probabilities, value, row, coarse, fine)
    return of_rows


@kernel
def drifts_shared(
    pair_start: np.ndarray, row_of: np.ndarray, of_rows: np.ndarray, own: np.ndarray, found: np.ndarray
) -> None:
    """For pairs that share rows, given ``drifts_from_origins``: first to the row's origin, and on from there."""
    for state in range(len(own)):
        for pair in range(u(pair_start[state]), u(pair_start[state + 1])):
            row = u(row_of[pair])
            step, finer_step = of_rows[row, 0] - own[state, 0], of_rows[row, 1] - own[state, 1]
            found[0, pair] = of_rows[row, 2] + (step + finer_step)
            found[1, pair] = of_rows[row, 3] + abs(step) + abs(finer_step)
