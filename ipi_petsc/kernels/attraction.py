"""Passes for what can and what must be reached. With an empty ``row_of``, pair i has row i."""

import numpy as np

from ipi_petsc.kernels.compile import kernel, prefetch, u

UNREACHED = np.iinfo(np.int32).max


@kernel
def invert(item_start: np.ndarray, keys: np.ndarray, n_keys: int) -> tuple[np.ndarray, np.ndarray]:
    """For each key, the items that list it, as CSR. With an empty ``item_start`` each item lists one."""
    starts, items = np.zeros(n_keys + 2, np.int64), np.empty(len(keys), np.uint32)
    for key in keys:
        starts[u(key) + u(2)] += 1
    for key in range(n_keys):
        starts[key + 2] += starts[key + 1]
    item = 0
    for k in range(len(keys)):
        if len(item_start):
            while item_start[u(item + 1)] <= k:
                item += 1
        items[u(starts[u(keys[k]) + u(1)])] = item if len(item_start) else k
        starts[u(keys[k]) + u(1)] += 1
    return starts[:-1], items


@kernel
def attract(
    inbound_start: np.ndarray,
    inbound_rows: np.ndarray,
    user_start: np.ndarray,
    users: np.ndarray,
    state_of: np.ndarray,
    seeds: np.ndarray,
    allowed: np.ndarray,
    needs_all: bool,
    depths: np.ndarray,
) -> None:
    """Grow ``seeds`` by each state of which some, or all, allowed pairs may enter the set, and note its depth.

    The pairs that may enter it are struck from ``allowed``. ``users`` lists the pairs of each row, or is empty.
    """
    n = len(seeds)
    waiting = np.zeros(n if needs_all else 0, np.int32)
    queue = np.empty(n, np.int32)
    tail = 0
    for pair in range(len(allowed) if needs_all else 0):
        waiting[u(state_of[pair])] += allowed[pair]
    for state in range(n):
        depths[state] = 0 if seeds[state] else UNREACHED
        if seeds[state]:
            queue[u(tail)], tail = state, tail + 1
    is_seen, head = np.zeros(len(user_start), np.bool_), 0
    while head < tail:
        if head + 24 < tail:  # each link of the way to a later state's pairs is fetched in turn
            prefetch(inbound_start, queue[u(head + 24)])
            prefetch(inbound_rows, inbound_start[u(queue[u(head + 16)])])
            soon = u(queue[u(head + 8)])
            for k in range(u(inbound_start[soon]), u(min(inbound_start[soon + u(1)], inbound_start[soon] + 4))):
                prefetch(state_of, inbound_rows[k])
                prefetch(allowed, inbound_rows[k])
        target, head = u(queue[u(head)]), head + 1
        k = u(inbound_start[target])
        while k < u(inbound_start[target + u(1)]):
            row, k = u(inbound_rows[k]), k + u(1)
            use, last = row, row + u(1)
            if len(users):
                use, last = u(user_start[row]), u(user_start[row if is_seen[row] else row + u(1)])
                is_seen[row] = True
            while use < last:
                pair, use = u(users[use]) if len(users) else use, use + u(1)
                if allowed[pair]:
                    allowed[pair], state = False, u(state_of[pair])
                    if needs_all:
                        waiting[state] -= 1
                    if depths[state] == UNREACHED and not (needs_all and waiting[state]):
                        depths[state] = depths[target] + 1
                        queue[u(tail)] = state
                        tail = tail + 1


@kernel
def mark_within(
    row_start: np.ndarray, columns: np.ndarray, row_of: np.ndarray, state_of: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """The pairs all of whose next states have the label of their own state."""
    common = np.empty(len(row_start) - 1, np.int32)
    for row in range(len(common)):
        k, stop = u(row_start[row]), u(row_start[row + 1])
        label = labels[columns[k]] if k < stop else -1
        while k < stop and labels[columns[k]] == label:
            k += u(1)
        common[row] = label if k == stop else -1
    within = np.empty(len(state_of), np.bool_)
    for pair in range(len(within)):
        within[pair] = common[u(row_of[pair]) if len(row_of) else u(pair)] == labels[u(state_of[pair])]
    return within


@kernel
def choose_descents(
    pair_start: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    row_of: np.ndarray,
    depths: np.ndarray,
    allowed: np.ndarray,
    policy: np.ndarray,
) -> None:
    """Where the depth is positive and finite, choose among the allowed pairs that may lower it, by the mean depth."""
    n = len(depths)
    lowest, means = np.full(len(row_start) - 1, -1, np.int32), np.empty(len(row_start) - 1)
    for state in range(n):
        best = np.inf
        for pair in range(u(pair_start[state]), u(pair_start[state + (0 < depths[state] < UNREACHED)])):
            row = u(row_of[pair]) if len(row_of) else pair
            if allowed[pair] and lowest[row] < 0:
                low = n
                mean = 0.0
                k = u(row_start[row])
                while k < u(row_start[row + u(1)]):
                    depth = min(depths[columns[k]], n)
                    low = min(low, depth)
                    mean = mean + probabilities[k] * depth
                    k = k + u(1)
                lowest[row], means[row] = low, mean
            if allowed[pair] and lowest[row] < depths[state] and means[row] < best:
                policy[state], best = pair, means[row]
