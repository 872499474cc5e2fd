"""Copying a model onto fewer states."""

import numpy as np

from ipi_petsc.kernels.compile import kernel, u
from ipi_petsc.kernels.rows import sort_row


@kernel
def map_rows(
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    rows: np.ndarray,
    new_of: np.ndarray,
    end: int,
    known: np.ndarray,
    end_stays: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
    """Copy ``rows`` with state s as ``new_of[s]``. A state that becomes ``end`` is worth ``known[s]``.

    Row -1 leads to the end, and -2 is the end's own. Return the CSR arrays, each row's expectation of what is known,
    and the longest length.
    """
    entries = 0
    for row in rows:
        entries += row_start[u(row + 1)] - row_start[u(row)] if row >= 0 else 1
    starts, gains = np.zeros(len(rows) + 1, np.int64), np.zeros(len(rows))
    targets, chances = np.empty(entries, np.uint32), np.empty(entries)
    written = longest = 0
    for i in range(len(rows)):
        first = written
        ending = 1.0 * (rows[i] == -1 or (rows[i] == -2 and end_stays))
        gain = 0.0
        is_sorted = True
        k, stop = (u(row_start[u(rows[i])]), u(row_start[u(rows[i] + 1)])) if rows[i] >= 0 else (u(0), u(0))
        while k < stop:
            target = new_of[columns[k]]
            if target == end:
                ending, gain = ending + probabilities[k], gain + probabilities[k] * known[columns[k]]
            else:
                is_sorted &= written == first or targets[u(written - 1)] < target
                targets[u(written)] = target
                chances[u(written)] = probabilities[k]
                written = written + 1
            k += u(1)
        if not is_sorted:
            sort_row(targets, chances, first, written)
            last, written = written, first + 1
            for j in range(first + 1, last):
                if targets[u(j)] == targets[u(written - 1)]:
                    chances[u(written - 1)] += chances[u(j)]
                else:
                    targets[u(written)] = targets[u(j)]
                    chances[u(written)] = chances[u(j)]
                    written = written + 1
        if ending > 0.0:
            targets[u(written)] = end
            chances[u(written)] = ending
            written = written + 1
        starts[i + 1] = written
        gains[i] = gain
        longest = max(longest, written - first)
    return starts, targets[:written], chances[:written], gains, longest
