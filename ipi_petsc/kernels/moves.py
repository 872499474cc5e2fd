"""A policy's discounted moves γPπ, copied side by side so that a product streams through them.

Each state has a slot, which may be longer than its row. What is left of it holds chances of 0.
"""

import numpy as np

from ipi_petsc.kernels.bellman import BLOCK, expected, prefetch_row
from ipi_petsc.kernels.compile import kernel, prefetch, threaded_kernel, u


@kernel
def rows_fit(row_start: np.ndarray, rows: np.ndarray, in_place: np.ndarray, slots: np.ndarray) -> bool:
    """Whether each row that is not yet in place fits in its slot."""
    for state in range(len(rows)):
        row = u(rows[state])
        if rows[state] != in_place[state] and row_start[row + u(1)] - row_start[row] > slots[state + 1] - slots[state]:
            return False
    return True


@kernel
def lay_out_slots(row_start: np.ndarray, rows: np.ndarray, slots: np.ndarray) -> None:
    for state in range(len(rows)):
        slots[state + 1] = slots[state] + row_start[u(rows[state] + 1)] - row_start[u(rows[state])]


@threaded_kernel
def copy_moves(
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    discount: float,
    units: np.ndarray,
    offset: int,
    rows: np.ndarray,
    in_place: np.ndarray,
    slots: np.ndarray,
    targets: np.ndarray,
    chances: np.ndarray,
) -> None:
    """Fill the slots of the rows that are not yet in place. Unless the local ``units`` are empty, scale by them."""
    changed, count = np.empty(len(rows) + 1, np.uint32), 0
    for state in range(len(rows)):
        changed[u(count)] = state
        count += rows[state] != in_place[state]
    for i in range(count):
        prefetch(row_start, rows[changed[u(min(i + 16, count - 1))]])
        prefetch_row(row_start, columns, probabilities, rows[changed[u(min(i + 8, count - 1))]])
        own = u(changed[i])
        row = u(rows[own])
        first = u(slots[own])
        last = u(slots[own + u(1)])
        k = u(row_start[row])
        stop = u(row_start[row + u(1)])
        written = first
        # Padding with the first column keeps a row from being taken for a run of consecutive ones.
        padding = u(columns[k]) if k < stop else u(offset) + own
        while k < stop:
            targets[written], chances[written] = columns[k], discount * probabilities[k]
            k, written = k + u(1), written + u(1)
        while written < last:
            targets[written] = padding
            chances[written] = 0.0
            written = written + u(1)
        if len(units):
            for k in range(first, last):
                chances[k] = chances[k] * units[targets[k]] / units[u(offset) + own]


@threaded_kernel
def subtract_moves(
    slots: np.ndarray,
    targets: np.ndarray,
    chances: np.ndarray,
    are_long: bool,
    local: np.ndarray,
    offset: int,
    result: np.ndarray,
) -> None:
    """(I - γPπ)x, where ``local`` is x. On short rows the plainest loop is the fastest."""
    if are_long:
        for state in range(u(len(result))):
            result[state] = local[u(offset) + state] - expected(slots, targets, chances, local, state)
        return
    k = u(slots[0])
    for state in range(u(len(result))):
        total, stop = 0.0, u(slots[state + u(1)])
        while k < stop:
            total, k = total + chances[k] * local[targets[k]], k + u(1)
        result[state] = local[u(offset) + state] - total


@threaded_kernel
def advance_residual(
    slots: np.ndarray,
    targets: np.ndarray,
    chances: np.ndarray,
    are_long: bool,
    local: np.ndarray,
    offset: int,
    shift: float,
    lowering: float,
    x: np.ndarray,
    following: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add r + ``shift`` to x, where ``local`` is r, and write γPπr - ``lowering`` to ``following``.

    ``sums`` gets its sum and that of its squares for each ``BLOCK`` of states, which no cut among threads changes.
    """
    for block in range(len(sums)):
        first, last = u(block * BLOCK), u(min((block + 1) * BLOCK, len(x)))
        k = u(slots[first])
        plain = 0.0
        squares = 0.0
        for state in range(first, last):
            total, stop = -lowering, u(slots[state + u(1)])
            if are_long:
                total += expected(slots, targets, chances, local, state)
            else:
                while k < stop:
                    total, k = total + chances[k] * local[targets[k]], k + u(1)
            x[state] += local[u(offset) + state] + shift
            following[state] = total
            plain = plain + total
            squares = squares + total * total
        sums[block, 0], sums[block, 1] = plain, squares


@kernel
def substitute_in_order(
    slots: np.ndarray,
    targets: np.ndarray,
    chances: np.ndarray,
    offset: int,
    order: np.ndarray,
    rhs: np.ndarray,
    local: np.ndarray,
) -> None:
    """One Gauss-Seidel sweep through the own states in ``order``, for x = rhs + γPπx, from x = 0."""
    local[:] = 0.0
    for state in order:
        local[u(offset + state)] = rhs[u(state)] + expected(slots, targets, chances, local, state)
