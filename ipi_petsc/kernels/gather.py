"""Gathering the rows of I - γPπ in the form that PETSc's AIJ matrices take."""

import numpy as np

from ipi_petsc.kernels.bellman import prefetch_row
from ipi_petsc.kernels.compile import kernel, prefetch, u
from ipi_petsc.kernels.rows import sort_row


@kernel
def count_entries(row_start: np.ndarray, policy: np.ndarray) -> int:
    total = 0
    for pair in policy:
        total += row_start[u(pair + 1)] - row_start[u(pair)]
    return total


@kernel
def make_room(
    row_start: np.ndarray,
    columns: np.ndarray,
    offset: int,
    policy: np.ndarray,
    in_place: np.ndarray,
    order: np.ndarray | None,
    block: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Move the rows that ``gather_system`` can keep to where they will be. That streams; gathering them would not.

    For a matrix of one block.
    """
    starts, matrix_columns, entries = block
    n = len(policy)
    moves, shift = np.zeros(n + 1, np.int64), 0
    for i in range(n):
        state = i if order is None else order[i]
        if policy[u(state)] != in_place[u(state)]:
            first, last = row_start[u(policy[u(state)])], row_start[u(policy[u(state)] + 1)]
            length = last - first + 1
            for k in range(u(first), u(last)):
                length -= columns[k] == offset + state
            shift += length - (starts[i + 1] - starts[i])
        moves[i + 1] = shift
    # A row that is kept has the same shift at both ends. Those that go left go first, from the left.
    for direction in (1, -1):
        for step in range(n):
            i = step if direction > 0 else n - 1 - step
            if moves[i] == moves[i + 1] and moves[i] * direction < 0:
                first, length = starts[i], starts[i + 1] - starts[i]
                for j in range(length):
                    k = first + (j if direction > 0 else length - 1 - j)
                    matrix_columns[u(k + moves[i])], entries[u(k + moves[i])] = matrix_columns[u(k)], entries[u(k)]
    for i in range(n + 1):
        starts[i] += moves[i]


@kernel
def gather_system(
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    discount: float,
    offset: int,
    policy: np.ndarray,
    in_place: np.ndarray,
    first_own: int,
    last_own: int,
    matrix_columns: np.ndarray,
    order: np.ndarray | None,
    own_block: tuple[np.ndarray, np.ndarray, np.ndarray],
    ghost_block: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Write the entries in own columns, with a diagonal in every row, and those in ghost columns as two CSR blocks.

    The columns from ``first_own`` to before ``last_own`` count as own.
    ``matrix_columns`` maps a ghost column to its global index in the matrix, and an own column to its local one.
    With an ``order``, row i of the matrix belongs to state ``order[i]``. ``in_place`` is the policy whose rows
    the blocks still hold, in their new places, or -1s: such a row is not written again.
    """
    own_start, own_columns, own_entries = own_block
    ghost_start, ghost_columns, ghost_entries = ghost_block
    n = len(policy)
    one = u(1)
    low = u(first_own)
    high = u(last_own)
    own = ghost = u(0)
    for i in range(n):
        state = i
        soon = min(i + 8, n - 1)
        later = min(i + 16, n - 1)
        if order is not None:
            state = order[i]
            soon = order[soon]
            later = order[later]
        if policy[u(state)] == in_place[u(state)]:
            own = u(own_start[i + 1])
            continue
        prefetch(row_start, policy[u(later)])
        prefetch_row(row_start, columns, probabilities, policy[u(soon)])
        pair, diagonal = u(policy[u(state)]), u(offset) + u(state)
        k, stop = u(row_start[pair]), u(row_start[pair + one])
        while k < stop and columns[k] < low:
            ghost_columns[ghost], ghost_entries[ghost] = matrix_columns[columns[k]], -discount * probabilities[k]
            ghost, k = ghost + one, k + one
        while k < stop and columns[k] < diagonal:
            own_columns[own], own_entries[own] = columns[k] - low, -discount * probabilities[k]
            own, k = own + one, k + one
        own_columns[own], own_entries[own] = diagonal - low, 1.0
        if k < stop and columns[k] == diagonal:
            own_entries[own] = 1.0 - discount * probabilities[k]
            k += one
        own += one
        while k < stop and columns[k] < high:
            own_columns[own], own_entries[own] = columns[k] - low, -discount * probabilities[k]
            own, k = own + one, k + one
        while k < stop:
            ghost_columns[ghost], ghost_entries[ghost] = matrix_columns[columns[k]], -discount * probabilities[k]
            ghost, k = ghost + one, k + one
        own_start[i + 1], ghost_start[i + 1] = own, ghost
        if order is not None:
            for k in range(u(own_start[i]), own):
                own_columns[k] = matrix_columns[low + u(own_columns[k])]
            sort_row(own_columns, own_entries, np.int64(own_start[i]), np.int64(own))
            sort_row(ghost_columns, ghost_entries, np.int64(ghost_start[i]), np.int64(ghost))
