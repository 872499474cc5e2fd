"""The undiscounted Bellman equation in differences, g + Σ p (V' - V).

So a row sums to 1 whatever was stored for its self-loop, and the rounding follows the differences instead of V.
"""

import numpy as np

from ipi_petsc.kernels.compile import inlined, kernel, signed, u


@inlined
def _drift_from(
    row_start: np.ndarray, columns: np.ndarray, probabilities: np.ndarray, value: np.ndarray, row: int, origin: int
) -> tuple[float, float]:
    """Σ p (V' - V(origin)), and a bound on the same sum of moduli. An empty row ends the process, where V' is 0."""
    k, stop = u(row_start[u(row)]), u(row_start[u(row) + u(1)])
    coarse, fine = value[u(origin), 0], value[u(origin), 1]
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
    row_of: np.ndarray,
    value: np.ndarray,
    offset: int,
    drift: np.ndarray,
    variation: np.ndarray,
) -> None:
    """Both results of ``_drift_from`` for each pair. ``value`` has two parts for each column, whose sum is V."""
    # A shared row is read once, from its likeliest next state.
    n_shared = len(row_start) - 1 if len(row_of) else 0
    origins, shared = np.full(n_shared, -1), np.zeros((n_shared, 2))
    for row in range(n_shared):
        if row_start[row] < row_start[row + 1]:
            origins[row] = columns[row_start[row] + np.argmax(probabilities[row_start[row] : row_start[row + 1]])]
            shared[row, 0], shared[row, 1] = _drift_from(row_start, columns, probabilities, value, row, origins[row])
    for state in range(len(pair_start) - 1):
        own = offset + state
        for pair in range(pair_start[state], pair_start[state + 1]):
            row = signed(row_of[u(pair)]) if n_shared else pair
            if n_shared and origins[u(row)] >= 0:
                origin = u(origins[u(row)])
                step, finer_step = value[origin, 0] - value[own, 0], value[origin, 1] - value[own, 1]
                drift[u(pair)] = shared[u(row), 0] + (step + finer_step)
                variation[u(pair)] = shared[u(row), 1] + abs(step) + abs(finer_step)
            else:
                drift[u(pair)], variation[u(pair)] = _drift_from(row_start, columns, probabilities, value, row, own)
