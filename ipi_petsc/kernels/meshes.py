"""Looking pairs up in tables that each depend on only some axes of the states and of the actions.

The tables lie end to end in ``entries``. A pair's place in table t is the sum of a part for its state, which is
``firsts[t]`` plus its position on each axis times ``strides[t, axis]``, and a part for its action, ``of_actions[t]``.
"""

import numpy as np

from ipi_petsc.kernels.compile import inlined, kernel, u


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
    """For each pair of a block, the sum of its entries. Return whether none is negative.

    Only the first ``n_varying`` tables depend on the action, and at least one is said to.
    """
    starts = np.empty(len(firsts), np.int64)
    negatives = 0
    for i in range(len(states)):
        _start_of(states[i], shape, strides, firsts, starts)
        of_state = entries[0] * 0
        for table in range(n_varying, len(firsts)):
            of_state += entries[u(starts[table])]
        first = starts[0]
        for pair in range(u(pair_start[i]), u(pair_start[i + 1])):
            action = u(actions[pair])
            total = of_state + entries[u(first + of_actions[0, action])]
            for table in range(1, n_varying):
                total += entries[u(starts[table] + of_actions[table, action])]
            negatives += total < 0
            sums[pair] = total
    return negatives == 0
