"""Passes over *windows*: for each of some states, a range of actions from ``low`` to ``high``, both included."""

import numpy as np

from ipi_petsc.kernels.compile import inlined, kernel, signed, u


@kernel
def windows_between(
    first: np.ndarray, last: np.ndarray, below: np.ndarray, above: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From the first best action of the state below to the last of the state above, whichever is lower."""
    low, high = np.empty(len(below), np.int64), np.empty(len(below), np.int64)
    for i in range(len(below)):
        one, other = first[u(below[i])], last[u(above[i])]
        low[i], high[i] = min(one, other), max(one, other)
    return low, high


@kernel
def end_of_block(low: np.ndarray, high: np.ndarray, start: int, n_pairs: int) -> int:
    """The windows from ``start`` to there are the fewest that hold so many pairs, or else all that are left."""
    while start < len(low) and n_pairs > 0:
        start, n_pairs = start + 1, n_pairs - (high[u(start)] - low[u(start)] + 1)
    return start


@kernel
def list_windows(
    states: np.ndarray, low: np.ndarray, high: np.ndarray, offset: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each state's pairs start, and for each pair its state plus ``offset``, and its action."""
    pair_start = np.zeros(len(states) + 1, np.int64)
    for i in range(len(states)):
        pair_start[i + 1] = pair_start[i] + high[i] - low[i] + 1
    pair_states, actions = np.empty(pair_start[-1], np.int64), np.empty(pair_start[-1], np.int64)
    for i in range(len(states)):
        first = u(pair_start[i])
        state = states[i] + offset
        lowest = low[i]
        for k in range(high[i] - low[i] + 1):
            pair_states[first + u(k)], actions[first + u(k)] = state, lowest + k
    return pair_start, pair_states, actions


@kernel
def pack_available(
    payoffs: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    sign: float,
    limit: float,
    pair_start: np.ndarray,
    actions: np.ndarray,
    costs: np.ndarray,
) -> tuple[int, int, int]:
    """From the payoffs of all pairs in the windows, list those whose cost is not +inf.

    Return the window, the action and the place of the first other cost beyond ``limit``; or else -1 for each.
    """
    written = start = u(0)
    for i in range(len(low)):
        count = u(high[i] - low[i] + 1)
        for k in range(count):
            cost = 0.0 + sign * payoffs[start + k]
            if abs(cost) <= limit:
                costs[written] = cost
                actions[written] = u(low[i]) + k
                written += u(1)
            elif cost != np.inf:
                return i, low[i] + signed(k), signed(start + k)
        pair_start[i + 1] = written
        start += count
    return -1, -1, -1


@inlined
def _first_from(actions: np.ndarray, start: int, stop: int, action: int) -> int:
    """The first of these pairs whose action is at least that."""
    while start < stop:
        middle = (start + stop) >> 1
        start, stop = (middle + 1, stop) if actions[u(middle)] < action else (start, middle)
    return start


@kernel
def find_windows(
    pair_start: np.ndarray, actions: np.ndarray, states: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of a list of pairs: where each state's start among those in the windows, and the indices of those."""
    starts, firsts = np.zeros(len(states) + 1, np.int64), np.empty(len(states), np.int64)
    for i in range(len(states)):
        stop = pair_start[u(states[i] + 1)]
        firsts[i] = _first_from(actions, pair_start[u(states[i])], stop, low[i])
        starts[i + 1] = starts[i] + _first_from(actions, firsts[i], stop, high[i] + 1) - firsts[i]
    pairs = np.empty(starts[-1], np.int64)
    for i in range(len(states)):
        for k in range(starts[i + 1] - starts[i]):
            pairs[u(starts[i] + k)] = firsts[i] + k
    return starts, pairs


@kernel
def least_of_states(
    pair_start: np.ndarray,
    actions: np.ndarray,
    numbers: np.ndarray,
    states: np.ndarray,
    best: np.ndarray,
    least: np.ndarray,
) -> int:
    """Write each state's least number, and its first action with that, at the state's place.

    A state without pairs gets action -1. Return how many there are.
    """
    idle = 0
    for i in range(len(states)):
        start, stop = u(pair_start[i]), u(pair_start[i + 1])
        chosen, lowest = start, np.inf
        for pair in range(start, stop):
            chosen = pair if numbers[pair] < lowest else chosen
            lowest = numbers[pair] if numbers[pair] < lowest else lowest
        best[u(states[i])], least[u(states[i])] = actions[chosen] if start < stop else -1, lowest
        idle += start == stop
    return idle


@kernel
def bound_ties(
    pair_start: np.ndarray,
    actions: np.ndarray,
    costs: np.ndarray,
    numbers: np.ndarray,
    states: np.ndarray,
    least: np.ndarray,
    share: float,
    first: np.ndarray,
    last: np.ndarray,
) -> None:
    """Write each state's first and last action whose number is the least, but for that share of its terms."""
    for i in range(len(states)):
        state = u(states[i])
        start = pair_start[i]
        stop = pair_start[i + 1] - 1
        if start <= stop and least[state] < np.inf:  # else any action is as bad, and says nothing of the neighbours'
            level = least[state] + share * abs(least[state])
            while start < stop and numbers[u(start)] > level + share * abs(costs[u(start)]):
                start += 1
            while stop > start and numbers[u(stop)] > level + share * abs(costs[u(stop)]):
                stop -= 1
            first[state], last[state] = actions[u(start)], actions[u(stop)]
