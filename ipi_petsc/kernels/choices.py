"""Passes over the pairs of a model whose pairs share rows."""

import numpy as np

from ipi_petsc.kernels.compile import kernel, u


@kernel
def pack_choices(
    payoffs: np.ndarray,
    after: np.ndarray,
    sign: float,
    limit: float,
    n_rows: int,
    pair_start: np.ndarray,
    actions: np.ndarray,
    costs: np.ndarray,
    row_of: np.ndarray,
) -> int:
    """Append the available pairs of a block of states, from ``pair_start[0]`` on. ``after`` may be empty.

    Return the place in the block of the first pair with a cost beyond ``limit`` or a row out of range, or -1.
    """
    written, has_rows = u(pair_start[0]), len(after) > 0
    for state in range(len(payoffs)):
        for action in range(payoffs.shape[1]):
            cost = 0.0 + sign * payoffs[state, action]
            if cost == np.inf:
                continue
            row = after[state, action] if has_rows else 0
            if not abs(cost) <= limit or u(row) >= u(n_rows):
                return state * payoffs.shape[1] + action
            actions[written], costs[written], row_of[written] = action, cost, row
            written += u(1)
        pair_start[state + 1] = written
    return -1


@kernel
def last_users(row_of: np.ndarray, users: np.ndarray) -> None:
    """The last pair that names each row; ``users`` holds -1."""
    missing = len(users)
    for pair in range(len(row_of) - 1, -1, -1):
        if users[u(row_of[pair])] < 0:
            users[u(row_of[pair])] = pair
            missing -= 1
            if not missing:
                return


@kernel
def states_of_pairs(states: np.ndarray, pair_start: np.ndarray) -> np.ndarray:
    """Each state, once for each of its pairs. ``np.repeat`` takes longer than most users' functions."""
    repeated = np.empty(pair_start[-1] - pair_start[0], np.int64)
    for i in range(len(states)):
        first, state = u(pair_start[i] - pair_start[0]), states[i]
        for k in range(u(pair_start[i + 1] - pair_start[i])):
            repeated[first + k] = state
    return repeated


@kernel
def look_up(table: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """``table[lines]``, without the checks that make NumPy take three times as long."""
    found = np.empty(len(lines))
    for i in range(len(lines)):
        found[i] = table[u(lines[i])]
    return found
