"""Passes over the pairs of a model whose pairs share rows."""

import numpy as np

from ipi_petsc.kernels.compile import kernel, u


@kernel
def copy_row_numbers(given: np.ndarray, n_rows: int, row_of: np.ndarray) -> bool:
    """Return whether all are in range."""
    strays = 0
    for pair in range(len(given)):
        row_of[pair] = given[pair]
        strays += u(given[pair]) >= u(n_rows)
    return strays == 0


@kernel
def pick_row_numbers(
    table: np.ndarray, pair_start: np.ndarray, actions: np.ndarray, n_rows: int, row_of: np.ndarray
) -> bool:
    """As ``copy_row_numbers``, from a table with a line for each state of a block and an entry for each action."""
    strays = 0
    for state in range(len(table)):
        for pair in range(u(pair_start[state]), u(pair_start[state + 1])):
            row_of[pair] = row = table[state, u(actions[pair])]
            strays += u(row) >= u(n_rows)
    return strays == 0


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
