"""Tables that each depend on only some axes of the states and of the actions: their means, and looking pairs up.

The tables lie end to end in ``entries``. A pair's place in table t is the sum of a part for its state, which is
``firsts[t]`` plus its position on each axis times ``strides[t, axis]``, and a part for its action, ``of_actions[t]``.
"""

import numpy as np

from ipi_petsc.kernels.compile import exact_kernel, inlined, kernel, u


@inlined
def _start_of(state: int, shape: np.ndarray, strides: np.ndarray, firsts: np.ndarray, starts: np.ndarray) -> None:
    for table in range(len(starts)):
        starts[table] = firsts[table]
    rest = u(state)
    for axis in range(len(shape) - 1, -1, -1):
        higher = rest // u(shape[axis])
        position = np.int64(rest - higher * u(shape[axis]))
        rest = higher
        for table in range(len(starts)):
            starts[table] += position * strides[table, axis]


@kernel
def add_up_tables(
    entries: np.ndarray,
    firsts: np.ndarray,
    shape: np.ndarray,
    strides: np.ndarray,
    of_actions: np.ndarray,
    n_varying: int,
    states: np.ndarray,
    pair_start: np.ndarray,
    actions: np.ndarray,
    sums: np.ndarray,
) -> bool:
    """For each pair of a block, the sum of its entries. Return whether none of those is negative.

    Only the first ``n_varying`` tables depend on the action, and at least one is said to.
    """
    starts = np.empty(len(firsts), np.int64)
    negatives = 0
    for i in range(len(states)):
        _start_of(states[i], shape, strides, firsts, starts)
        of_state = entries[0] * 0
        for table in range(n_varying, len(firsts)):
            of_state += entries[u(starts[table])]
        negatives += of_state < 0
        first, stop = u(pair_start[i]), u(pair_start[i + 1])
        start = u(starts[0])
        for pair in range(first, stop):
            entry = entries[start + u(of_actions[0, u(actions[pair])])]
            negatives += entry < 0
            sums[pair] = of_state + entry
        for table in range(1, n_varying):
            start = u(starts[table])
            for pair in range(first, stop):
                entry = entries[start + u(of_actions[table, u(actions[pair])])]
                negatives += entry < 0
                sums[pair] += entry
    return negatives == 0


@inlined
def _term(amount: float, weight: float) -> float:
    return weight * amount if weight != 0 else 0.0


@exact_kernel
def weighted_sums(
    amounts: np.ndarray, weights: np.ndarray, amount_rows: np.ndarray, weight_rows: np.ndarray, sums: np.ndarray
) -> None:
    """Sum i is of row ``amount_rows[i]`` by row ``weight_rows[i]``. What has no weight counts for nothing.

    The order of the terms is fixed. With BLAS it depends on a row's place, and a model's last bits on its ranks.
    """
    length = u(amounts.shape[1])
    for i in range(len(sums)):
        row, line = u(amount_rows[i]), u(weight_rows[i])
        first = second = 0.0
        k = u(0)
        while k + u(1) < length:
            first += _term(amounts[row, k], weights[line, k])
            second += _term(amounts[row, k + u(1)], weights[line, k + u(1)])
            k += u(2)
        if k < length:
            first += _term(amounts[row, k], weights[line, k])
        sums[i] = first + second
