"""A greedy step that does not read the rows of actions which a bound shows cannot be the best.

This is temporary action elimination, which users switch with the keyword ``skipping``. N. A. J. Hastings and
J. A. E. E. van Nunen, The action elimination algorithm for Markov decision processes, in Markov Decision Theory,
Mathematical Centre Tracts 93, 1977; M. L. Puterman, Markov Decision Processes, Wiley, 1994, section 6.7.
"""

import numpy as np

from ipi_petsc.kernels import bellman
from ipi_petsc.model.transitions.rows import Block
from ipi_petsc.runtime.thread_pool import in_parts

_MOST_RUNS = 256  # of columns, for each of which the change of V is bounded


class ActionElimination:
    """It keeps a lower bound on each pair's Q-value, and moves it by what V has done since the last call.

    Each pair must have a row of its own.
    """

    def __init__(self, pairs: Block, discount: float, n_columns: int) -> None:
        n_pairs = len(pairs.costs)
        self._pairs = pairs
        self._discount = discount
        self._rounding = 4 * pairs.rows.rounding.of_gap
        self._lower = np.full(n_pairs, -np.inf)
        self._last_read = pairs.rows.matrix.n_entries
        self._previous_value = np.zeros(n_columns)
        block_starts = np.append(pairs.pair_start[:: bellman.BLOCK], n_pairs)
        self._n_blocks = len(block_starts) - 1
        self._most_queued = np.diff(block_starts).max() + 1
        # Only long rows are worth a bound of their own, from the runs of columns that they reach.
        has_long_rows = pairs.rows.matrix.n_entries >= bellman.LONG_ROW * n_pairs
        self._shift = ((n_columns - 1) // _MOST_RUNS).bit_length()
        self._table = np.zeros((1 + has_long_rows * _MOST_RUNS * (_MOST_RUNS + 1) // 2, 2))
        self._spans = np.zeros(has_long_rows * n_pairs, np.uint16)

    def __call__(self, value: np.ndarray, policy: np.ndarray, best_q: np.ndarray) -> int:
        pairs, table = self._pairs, self._table
        if not bellman.bound_table(value, self._previous_value, self._discount, self._rounding, self._shift, table):
            self._lower[:] = table[:] = -np.inf  # V is not finite, so nothing is known

        def of_blocks(first_block: int, stop_block: int) -> int:
            first = first_block * bellman.BLOCK
            stop = stop_block * bellman.BLOCK
            model = pairs.pair_start[first : stop + 1], pairs.costs, *pairs.rows.matrix, self._discount
            bounds = self._lower, self._spans, table, self._shift, np.empty((self._most_queued, 2), np.int64)
            return bellman.greedy_eliminating(*model, value, policy[first:stop], best_q[first:stop], *bounds)

        self._last_read = sum(in_parts(of_blocks, self._n_blocks, self._last_read + len(pairs.costs)))
        return self._last_read
