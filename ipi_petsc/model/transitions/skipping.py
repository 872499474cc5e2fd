"""A greedy step over stored rows that leaves unread those whose Q-value cannot be the least."""

import numpy as np

from ipi_petsc.kernels import bellman
from ipi_petsc.model.transitions.explicit import ExplicitRows
from ipi_petsc.runtime.thread_pool import in_parts

_MOST_RUNS = 256  # of columns, for each of which the change of V is bounded


class SkippingStep:
    """It keeps a lower bound on each pair's Q-value, and moves it by what V has done since the last call."""

    def __init__(self, rows: ExplicitRows, discount: float, n_columns: int) -> None:
        self._rows, self._discount = rows, discount
        self._rounding = 4 * rows.rounding.of_gap
        self._lower = np.full(rows.n_pairs, -np.inf)
        self._last_read = rows.n_entries
        self._previous_value = np.zeros(n_columns)
        block_starts = np.append(rows.pair_start[:: bellman.BLOCK], rows.n_pairs)
        self._n_blocks, self._most_queued = len(block_starts) - 1, np.diff(block_starts).max() + 1
        # Only long rows are worth a bound of their own, from the runs of columns that they reach.
        has_long_rows = rows.n_entries >= bellman.LONG_ROW * rows.n_pairs
        self._shift = ((n_columns - 1) // _MOST_RUNS).bit_length()
        self._table = np.zeros((1 + has_long_rows * _MOST_RUNS * (_MOST_RUNS + 1) // 2, 2))
        self._spans = np.zeros(has_long_rows * rows.n_pairs, np.uint16)

    def __call__(self, value: np.ndarray, policy: np.ndarray, best_q: np.ndarray) -> int:
        rows, table = self._rows, self._table
        if not bellman.bound_table(value, self._previous_value, self._discount, self._rounding, self._shift, table):
            self._lower[:] = table[:] = -np.inf  # V is not finite, so nothing is known

        def of_blocks(first_block: int, stop_block: int) -> int:
            first, stop = first_block * bellman.BLOCK, stop_block * bellman.BLOCK
            model = rows.pair_start[first : stop + 1], rows.costs, *rows.csr, self._discount
            bounds = self._lower, self._spans, table, self._shift, np.empty((self._most_queued, 2), np.int64)
            return bellman.greedy_skipping(*model, value, policy[first:stop], best_q[first:stop], *bounds)

        self._last_read = sum(in_parts(of_blocks, self._n_blocks, self._last_read + rows.n_pairs))
        return self._last_read
