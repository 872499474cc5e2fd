"""Random walks."""

import numpy as np

from ipi_petsc.kernels.compile import inlined, kernel
from ipi_petsc.kernels.kronecker import split_row_number


@kernel
def accumulate_runs(starts: np.ndarray, chances: np.ndarray) -> None:
    """In place: running sums within each run."""
    for run in range(len(starts) - 1):
        for k in range(starts[run] + 1, starts[run + 1]):
            chances[k] += chances[k - 1]


@inlined
def _draw(sums: np.ndarray, first: int, stop: int, uniform: float) -> int:
    last = stop - 1
    while first < last:
        middle = (first + last) >> 1
        if uniform < sums[middle]:
            last = middle
        else:
            first = middle + 1
    return first


@inlined
def _reused(sums: np.ndarray, first: int, drawn: int, uniform: float) -> float:
    """Given what was drawn, the place of the random number within its share is uniform again."""
    below = sums[drawn - 1] if drawn > first else 0.0
    return (uniform - below) / (sums[drawn] - below)


@kernel
def walk(
    choice_start: np.ndarray,
    choice_sums: np.ndarray,
    choice_pairs: np.ndarray,
    pair_actions: np.ndarray,
    pair_payoffs: np.ndarray,
    pair_rows: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    row_sums: np.ndarray,
    shapes: np.ndarray,
    states_of_columns: np.ndarray,
    states: np.ndarray,
    actions: np.ndarray,
    payoffs: np.ndarray,
) -> None:
    """Fill in the runs from their first states. ``payoffs`` comes filled with uniform random numbers, one a step.

    The rows are a stack of Kronecker factors, as in ``kernels.kronecker``; a single matrix is a stack of one.
    ``states_of_columns`` is empty if the columns are states. A run stays in a dead end, whatever its row says.
    """
    digits = np.empty(len(shapes), np.int64)
    for run in range(len(states)):
        state = states[run, 0]
        for step in range(actions.shape[1]):
            uniform = payoffs[run, step]
            choice, stop = choice_start[state], choice_start[state + 1]
            if stop - choice > 1:
                first, choice = choice, _draw(choice_sums, choice, stop, uniform)
                uniform = _reused(choice_sums, first, choice, uniform)
            pair, state = choice_pairs[choice], 0
            split_row_number(shapes, pair_rows[pair], digits)
            for factor in range(len(shapes)):
                column = digits[factor]
                if shapes[factor, 0] >= 0:
                    row = shapes[factor, 0] + digits[factor]
                    entry = _draw(row_sums, row_start[row], row_start[row + 1], uniform)
                    column, uniform = np.int64(columns[entry]), _reused(row_sums, row_start[row], entry, uniform)
                state = state * shapes[factor, 2] + column
            if len(states_of_columns):
                state = np.int64(states_of_columns[state])
            if np.isinf(pair_payoffs[pair]):
                state = states[run, step]
            states[run, step + 1], actions[run, step] = state, pair_actions[pair]
            payoffs[run, step] = pair_payoffs[pair]
