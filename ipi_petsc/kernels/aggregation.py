"""Merging neighbouring states, for a coarse model whose answer is a good start."""

import numpy as np

from ipi_petsc.kernels.compile import kernel, u
from ipi_petsc.kernels.rows import sort_row


@kernel
def grow_aggregates(
    edge_start: np.ndarray, columns: np.ndarray, offset: int, size: int, aggregate_of: np.ndarray
) -> int:
    """Each own state that is still free takes the nearest free ones that it leads to. Return the number of groups.

    ``aggregate_of`` starts as -1. A state that finds none joins a neighbour's group.
    """
    n = len(aggregate_of)
    count = 0
    members = np.empty(size, np.int64)
    for seed in range(n):
        if aggregate_of[seed] >= 0:
            continue
        members[0] = seed
        aggregate_of[seed] = count
        searched = 0
        found = 1
        neighbour = -1
        while searched < found < size:
            state, searched = members[searched], searched + 1
            for k in range(u(edge_start[state]), u(edge_start[state + 1])):
                target = np.int64(columns[k]) - offset
                if not 0 <= target < n or aggregate_of[u(target)] == count:
                    continue
                if aggregate_of[u(target)] >= 0:
                    neighbour = aggregate_of[u(target)] if neighbour < 0 else neighbour
                elif found < size:
                    members[found] = target
                    aggregate_of[u(target)] = count
                    found = found + 1
        if found == 1 and neighbour >= 0:
            aggregate_of[seed] = neighbour
        else:
            count += 1
    return count


@kernel
def average_pairs(
    pair_start: np.ndarray,
    actions: np.ndarray,
    costs: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    member_start: np.ndarray,
    members: np.ndarray,
    new_columns: np.ndarray,
    coarse_pairs: tuple[np.ndarray, np.ndarray, np.ndarray],
    coarse_rows: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """A group has the actions of its first member. Each has the mean cost and row of the members that have it."""
    new_pair_start, new_actions, new_costs = coarse_pairs
    starts, targets, chances = coarse_rows
    next_pair, where = pair_start[:-1].copy(), np.full(new_columns.max() + 1, -1)
    written = 0
    for group in range(len(member_start) - 1):
        first_pair = pair_start[members[member_start[group]]]
        for new_pair in range(new_pair_start[group], new_pair_start[group + 1]):
            action = actions[u(first_pair + new_pair - new_pair_start[group])]
            first = written
            cost = 0.0
            count = 0
            for member in range(u(member_start[group]), u(member_start[group + 1])):
                state = u(members[member])
                pair, stop = u(next_pair[state]), u(pair_start[state + u(1)])
                while pair < stop and actions[pair] < action:
                    pair += u(1)
                next_pair[state] = pair
                if pair == stop or actions[pair] != action:
                    continue
                cost, count = cost + costs[pair], count + 1
                for k in range(u(row_start[pair]), u(row_start[pair + u(1)])):
                    target = u(new_columns[columns[k]])
                    if where[target] < first:
                        where[target] = written
                        targets[u(written)] = target
                        chances[u(written)] = 0.0
                        written += 1
                    chances[u(where[target])] += probabilities[k]
            for k in range(u(first), u(written)):
                chances[k] /= count
            sort_row(targets, chances, first, written)
            new_actions[u(new_pair)] = action
            new_costs[u(new_pair)] = cost / count
            starts[u(new_pair + 1)] = written
