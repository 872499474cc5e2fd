"""Passes over the graph of a policy or a model."""

import math

import numpy as np

from ipi_petsc.kernels.compile import inlined, kernel, signed, u


@kernel
def likeliest_successors(
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    offset: int,
    policy: np.ndarray,
    successors: np.ndarray,
) -> tuple[float, int]:
    """Find each state's likeliest other own state, or itself if it reaches none.

    Return the sum of those moves' shares of the probability of moving, and the number of states that move.
    """
    n = len(policy)
    shares, moving = 0.0, 0
    for state in range(n):
        pair = policy[state]
        successors[state] = state
        largest = total = 0.0
        for k in range(u(row_start[pair]), u(row_start[pair + 1])):
            target = np.int64(columns[k]) - offset
            if target != state and 0 <= target < n:
                total += probabilities[k]
                if probabilities[k] > largest:
                    largest, successors[state] = probabilities[k], target
        if total > 0.0:
            shares += largest / total
            moving += 1
    return shares, moving


@kernel
def order_by_flow(successors: np.ndarray, order: np.ndarray) -> None:
    """Sort the states by their number of steps to a cycle's entry, which puts all but those after their successor."""
    n = len(successors)
    unseen, on_path = -1, -2
    depth = np.full(n, unseen, np.int32)
    first_of_depth = np.zeros(n + 1, np.int32)
    for start in range(n):
        state, length = start, 0
        while depth[state] == unseen:
            depth[state] = on_path
            order[length] = state
            length += 1
            state = successors[state]
        level = max(depth[state], -1)
        for i in range(length - 1, -1, -1):
            level += 1
            depth[order[i]] = level
            first_of_depth[level + 1] += 1
    for level in range(n):
        first_of_depth[level + 1] += first_of_depth[level]
    for state in range(n):
        order[first_of_depth[depth[state]]] = state
        first_of_depth[depth[state]] += 1


@kernel
def widen(
    row_start: np.ndarray,
    columns: np.ndarray,
    offset: int,
    policy: np.ndarray,
    is_marked: np.ndarray,
    radius: int,
    most: int,
    widest: int,
) -> tuple[int, int]:
    """Mark the own states that ``radius`` moves may lead to from the marked ones, a level at a time.

    It also ends once ``most`` are marked, or a level has over ``widest``. Return the number of states and of levels.
    """
    n = len(is_marked)
    queue = np.empty(n, np.int32)
    head = tail = levels = 0
    for state in range(n):
        if is_marked[state]:
            queue[tail], tail = state, tail + 1
    while levels < radius and head < tail < most and tail - head <= widest:
        first, head = head, tail
        levels += 1
        for i in range(first, head):
            for k in range(row_start[policy[queue[i]]], row_start[policy[queue[i]] + 1]):
                target = np.int64(columns[k]) - offset
                if 0 <= target < n and not is_marked[target]:
                    is_marked[target] = True
                    queue[tail], tail = target, tail + 1
    return tail, levels


@inlined
def _root(parents: np.ndarray, lags: np.ndarray, state: int) -> tuple[int, int]:
    """And the state's phase less the root's. The path is halved on the way."""
    lag = 0
    while parents[state] != state:
        lags[state] += lags[parents[state]]
        parents[state] = parents[parents[state]]
        lag += lags[state]
        state = parents[state]
    return state, lag


@inlined
def _has_ended(row_start: np.ndarray, columns: np.ndarray, offset: int, policy: np.ndarray, state: int) -> bool:
    """Whether it is never left, or goes straight to a state that is not."""
    for _ in range(2):
        first, stop = row_start[policy[state]], row_start[policy[state] + 1]
        if stop - first != 1:
            return first == stop
        following = signed(columns[first]) - offset
        if following == state or not 0 <= following < len(policy):
            return True
        state = following
    return False


@kernel
def find_phases(row_start: np.ndarray, columns: np.ndarray, offset: int, policy: np.ndarray, phases: np.ndarray) -> int:
    """The greatest period, if it is 3 or more, such that each move leads to the next phase; else 1.

    A move that ends the process does not count.
    """
    n = len(policy)
    parents, lags = np.arange(n), np.zeros(n, np.int64)
    period = 0
    for state in range(n):
        for k in range(row_start[policy[state]], row_start[policy[state] + 1]):
            target = np.int64(columns[k]) - offset
            if not 0 <= target < n:
                continue
            if _has_ended(row_start, columns, offset, policy, target):
                continue
            root, lag = _root(parents, lags, state)
            other, other_lag = _root(parents, lags, target)
            excess = lag + 1 - other_lag
            if root < other:
                parents[other], lags[other] = root, excess
            elif other < root:
                parents[root], lags[root] = other, -excess
            elif excess and excess != period:
                period = math.gcd(period, excess)
                if period < 3:
                    return 1
    for state in range(n if period else 0):
        phases[state] = _root(parents, lags, state)[1] % period
    return max(period, 1)


@kernel
def find_avoidable_state(
    pair_start: np.ndarray,
    inbound_start: np.ndarray,
    inbound_rows: np.ndarray,
    user_start: np.ndarray,
    user_states: np.ndarray,
    limit: int,
) -> int:
    """A state that some policy never reaches from some other state; -1 if there is none, -2 after ``limit`` edges.

    ``inbound_rows`` lists, state by state, the rows that can lead to it, and ``user_states``, row by row, the states of
    its pairs. The set that cannot avoid a target grows by each state all of whose actions may enter it. Once it holds
    an earlier target, it will hold everything.
    """
    n = len(pair_start) - 1
    row_seen_for, state_seen_for = np.full(len(user_start) - 1, -1, np.int32), np.full(n, -1, np.int32)
    open_actions, queue = np.empty(n, np.int64), np.empty(n, np.int32)
    for target in range(n):
        queue[0] = target
        state_seen_for[target] = target
        open_actions[target] = 0
        head, tail = 0, 1
        while head < tail and queue[head] >= target:
            for row in inbound_rows[inbound_start[queue[head]] : inbound_start[queue[head] + 1]]:
                limit -= 1
                if row_seen_for[row] == target:
                    continue
                row_seen_for[row] = target
                limit -= user_start[row + 1] - user_start[row] - 1
                for state in user_states[user_start[row] : user_start[row + 1]]:
                    if state_seen_for[state] != target:
                        state_seen_for[state], open_actions[state] = target, pair_start[state + 1] - pair_start[state]
                    open_actions[state] -= 1
                    if open_actions[state] == 0:
                        queue[tail] = state
                        tail += 1
            head += 1
        if head == tail < n:
            return target
        if limit < 0:
            return -2
    return -1
