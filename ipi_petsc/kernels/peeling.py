"""Finding end components by short searches from the states that have just lost a pair (Chatterjee and Henzinger).

A set that has become closed holds such a state. So a chain of components costs their own size, not a pass for each.
"""

import numpy as np

from ipi_petsc.kernels.compile import inlined, kernel, signed

_FIRST_BUDGET, _LEVELS = 32, 24  # in entries; each level has four times that of the last
_CREDIT = 16  # entries that failing searches may read for each that a successful one did


@kernel
def _closed_component(
    pair_start: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    row_of: np.ndarray,
    is_open: np.ndarray,
    root: int,
    budget: int,
    numbers: np.ndarray,
    seen: np.ndarray,
    path: np.ndarray,
) -> tuple[int, int, int]:
    """Tarjan's search as far as its first component, which no open pair leaves.

    Return its bounds in ``seen``, which are equal if the budget ran out, and the work. ``numbers`` is 0, and stays so.
    """
    n_seen = 1
    depth = 0
    work = 0
    first = -1
    seen[0], numbers[root] = root, 1
    state = root
    pair = pair_start[root]
    entry = -1
    low = 1
    while first < 0 and work < budget:
        work += 1
        if pair < pair_start[state + 1]:
            row = signed(row_of[pair]) if len(row_of) else pair
            entry = row_start[row] if entry < 0 else entry
            if not is_open[pair] or entry == row_start[row + 1]:
                pair, entry = pair + 1, -1
                continue
            target, entry = signed(columns[entry]), entry + 1
            if numbers[target]:
                low = min(low, numbers[target])
                continue
            path[depth, 0] = state
            path[depth, 1] = pair
            path[depth, 2] = entry
            path[depth, 3] = low
            seen[n_seen] = target
            n_seen += 1
            numbers[target] = n_seen
            depth += 1
            state = target
            pair = pair_start[target]
            entry = -1
            low = n_seen
        elif low == numbers[state]:
            first = low - 1
        else:
            depth -= 1
            state = path[depth, 0]
            pair = path[depth, 1]
            entry = path[depth, 2]
            low = min(low, path[depth, 3])
    for i in range(n_seen):
        numbers[seen[i]] = 0
    return n_seen if first < 0 else first, n_seen, work


@inlined
def _push(heads: np.ndarray, links: np.ndarray, levels: np.ndarray, link: int, state: int, level: int) -> None:
    links[link, 0] = state
    links[link, 1] = heads[level]
    heads[level] = link
    levels[state] = level


@kernel
def peel(
    pair_start: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    row_of: np.ndarray,
    inbound_start: np.ndarray,
    inbound_rows: np.ndarray,
    user_start: np.ndarray,
    users: np.ndarray,
    state_of: np.ndarray,
    suspects: np.ndarray,
    leaders: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Take closed components away, and strike the pairs that may enter them, until searches have wasted a whole pass.

    Each gets one of its states as its entry of ``leaders``. Return the pairs that are still open, and those struck.
    """
    n, n_pairs = len(leaders), len(state_of)
    is_open, is_struck = np.ones(n_pairs, np.bool_), np.zeros(n_pairs, np.bool_)
    is_row_done = np.zeros(len(row_start) - 1, np.bool_)
    numbers = np.zeros(n, np.int64)
    seen = np.empty(n, np.int64)
    path = np.empty((n, 4), np.int64)
    # A stack of suspects for each level of the budget. ``levels`` says where each belongs, and is -1 for others.
    heads = np.full(_LEVELS, -1)
    links = np.empty((len(suspects) + n_pairs, 2), np.int64)
    levels = np.full(n, -1)
    n_links = len(suspects)
    allowance = len(columns) + n_pairs
    level = 0
    for link in range(n_links):
        _push(heads, links, levels, link, suspects[link], 0)
    while allowance > 0 and level < _LEVELS - 1:
        link = heads[level]
        if link < 0:
            level += 1
            continue
        root, heads[level] = links[link, 0], links[link, 1]
        if levels[root] != level:
            if levels[root] > level:
                _push(heads, links, levels, link, root, levels[root])
            continue
        first, last, work = _closed_component(
            pair_start, row_start, columns, row_of, is_open, root, _FIRST_BUDGET << 2 * level, numbers, seen, path
        )
        allowance += _CREDIT * work if first < last else -work
        _push(heads, links, levels, link, root, level + (first == last))
        # The suspects that a failing search has passed would fail in the same way.
        for passed in seen[: last if first == last else 0]:
            levels[passed] += levels[passed] == level
        for member in seen[first:last]:
            leaders[member] = seen[first]
            levels[member] = -1
            level = 0
            is_open[pair_start[member] : pair_start[member + 1]] = False
        for member in seen[first:last]:
            for k in range(inbound_start[member], inbound_start[member + 1]):
                row = signed(inbound_rows[k])
                if is_row_done[row]:
                    continue
                is_row_done[row] = True
                for use in range(
                    user_start[row] if len(users) else row, user_start[row + 1] if len(users) else row + 1
                ):
                    pair = signed(users[use]) if len(users) else use
                    if is_open[pair]:
                        is_open[pair], is_struck[pair] = False, True
                        if levels[state_of[pair]]:
                            _push(heads, links, levels, n_links, state_of[pair], 0)
                            n_links += 1
    return is_open, is_struck
