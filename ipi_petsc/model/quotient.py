"""A model on fewer states: some merged, and those whose values are known replaced by one last state, the end."""

import numpy as np

from ipi_petsc.kernels.quotient import map_rows
from ipi_petsc.model.rows import IN_TURN, Rows, rows_in_use, starts_of

STOP, END = -1, -2  # in place of a pair: one that goes to the end, and the end's own


def quotient(
    rows: Rows, discount: float, new_of: np.ndarray, pairs: np.ndarray, owners: np.ndarray, known: np.ndarray
) -> Rows:
    """Of a whole model. ``pairs``, which closes with ``END``, belong to the new states ``owners``, which are sorted.

    A state that ``new_of`` sends to the end is worth ``known``, which is added to the costs. Undiscounted, the end's
    row is empty, so that a policy that gets there has a regular system.
    """
    end, wanted, row_of = int(owners[-1]), pairs, IN_TURN
    if rows.are_shared:
        used, row_of = rows_in_use(
            np.where(pairs < 0, pairs, rows.row_of[pairs]).astype(np.int32) - END, len(rows.row_start) + 1
        )
        wanted = used + END
    *csr, gains, longest = map_rows(*rows.csr, wanted, new_of, end, known, discount < 1)
    costs, made_up = rows.costs[pairs.clip(0)], np.flatnonzero(pairs < 0)
    costs[made_up] = 0.0
    costs += discount * (gains[row_of] if len(row_of) else gains)
    # The actions are found again through ``pairs``.
    actions = np.zeros(len(pairs), np.int32)
    # A merged entry has the rounding of the longer row that it was added up from.
    longest = max(longest, rows.longest_row)
    return Rows(starts_of(np.bincount(owners)), actions, costs, csr[0], csr[1], csr[2], longest, row_of)
