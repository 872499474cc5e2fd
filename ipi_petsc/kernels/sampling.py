"""Random walks."""

import numpy as np

from ipi_petsc.kernels.compile import inlined, kernel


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


@kernel
def walk(
    choice_start: np.ndarray,
    choice_sums: np.ndarray,
    choice_pairs: np.ndarray,
    stride: int,
    pair_actions: np.ndarray,
    pair_payoffs: np.ndarray,
    pair_rows: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    row_sums: np.ndarray,
    states: np.ndarray,
    actions: np.ndarray,
    payoffs: np.ndarray,
) -> None:
    """Fill in the runs from their first states. ``payoffs`` comes filled with uniform random numbers, one a step.

    The choices of state s at step t are run ``t * stride + s``.
    """
    for run in range(len(states)):
        state = states[run, 0]
        for step in range(actions.shape[1]):
            uniform, place = payoffs[run, step], step * stride + state
            choice, stop = choice_start[place], choice_start[place + 1]
            if stop - choice > 1:
                first, choice = choice, _draw(choice_sums, choice, stop, uniform)
                below = choice_sums[choice - 1] if choice > first else 0.0
                uniform = (uniform - below) / (choice_sums[choice] - below)  # uniform again, given the choice
            pair = choice_pairs[choice]
            row = pair_rows[pair]
            state = columns[_draw(row_sums, row_start[row], row_start[row + 1], uniform)]
            states[run, step + 1], actions[run, step], payoffs[run, step] = (
                state,
                pair_actions[pair],
                pair_payoffs[pair],
            )
