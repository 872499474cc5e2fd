"""Backward induction through several stages."""

import numpy as np

from ipi_petsc.kernels.compile import inlined, kernel, u


@inlined
def _expected(
    row_start: np.ndarray, columns: np.ndarray, probabilities: np.ndarray, row: int, value: np.ndarray
) -> float:
    total = 0.0
    for entry in range(u(row_start[row]), u(row_start[row + u(1)])):
        total += probabilities[entry] * value[u(columns[entry])]
    return total


@kernel
def backward_through(
    pair_start: np.ndarray,
    actions: np.ndarray,
    costs: np.ndarray,
    row_of: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    discounts: np.ndarray,
    following: np.ndarray,
    fixed: np.ndarray,
    values: np.ndarray,
    policies: np.ndarray,
) -> None:
    """Fill in ``values`` and ``policies``, a row for each stage, from the value ``following`` the last.

    ``row_of`` is empty if each pair has its own row. Any axis of ``discounts`` (stage, state, action) may have length
    1. A state's value is that in ``fixed``, unless that is NaN. One without pairs is worth infinity.
    """
    n_stages, n = values.shape
    n_rows = len(row_start) - 1
    expected = np.empty(n_rows)
    known_for = np.full(n_rows if len(row_of) else 0, -1, np.int32)
    has_few_rows = len(row_of) > 0 and len(columns) * n_stages <= 2 * len(costs)
    for stage in range(n_stages - 1, -1, -1):
        value = following if stage == n_stages - 1 else values[stage + 1]
        first, stop = u(pair_start[stage * n]), u(pair_start[(stage + 1) * n])
        if has_few_rows:
            first, stop = u(0), u(n_rows)
        if has_few_rows or not len(row_of):
            for row in range(first, stop):
                expected[row] = _expected(row_start, columns, probabilities, row, value)
        else:
            for pair in range(first, stop):
                row = u(row_of[pair])
                if known_for[row] != stage:
                    expected[row] = _expected(row_start, columns, probabilities, row, value)
                    known_for[row] = stage

        of_stage = discounts[min(stage, len(discounts) - 1)]
        is_by_action = of_stage.shape[1] > 1
        for state in range(n):
            first, stop = u(pair_start[stage * n + state]), u(pair_start[stage * n + state + 1])
            place = min(state, len(of_stage) - 1)
            discount = of_stage[place, 0]
            chosen, least = first, np.inf
            for pair in range(first, stop):
                if is_by_action:
                    discount = of_stage[place, u(actions[pair])]
                q = costs[pair]
                if discount > 0:  # else even an infinite value counts for nothing
                    q += discount * expected[u(row_of[pair]) if len(row_of) else pair]
                chosen = pair if q < least else chosen
                least = q if q < least else least
            values[stage, state] = least if np.isnan(fixed[state]) else fixed[state]
            policies[stage, state] = actions[chosen] if first < stop else 0


@kernel
def summarise_stages(
    values: np.ndarray, policies: np.ndarray, following: np.ndarray, following_policy: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each stage: its greatest finite |V|, its distance from the next stage's V, and the actions that differ."""
    sizes, distances = np.zeros(len(values)), np.zeros(len(values))
    changes = np.zeros(len(values), np.int64)
    for stage in range(len(values)):
        is_last = stage == len(values) - 1
        later, later_policy = (following, following_policy) if is_last else (values[stage + 1], policies[stage + 1])
        size = distance = 0.0
        count = 0
        for state in range(len(later)):
            own, gap = abs(values[stage, state]), abs(values[stage, state] - later[state])
            size = own if size < own < np.inf else size
            distance = gap if gap > distance else distance
            count += policies[stage, state] != later_policy[state]
        sizes[stage] = size
        distances[stage] = distance
        changes[stage] = count
    return sizes, distances, changes
