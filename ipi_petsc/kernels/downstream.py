"""Solving a model's components one after another, each once all that it leads to is solved."""

import numpy as np

from ipi_petsc.kernels.bellman import prefetch_states, split_row
from ipi_petsc.kernels.compile import borrowing_kernel, inlined, u
from ipi_petsc.kernels.components import DONE
from ipi_petsc.kernels.elimination import SOLVED, Limits, SearchSpace, solve_exactly
from ipi_petsc.kernels.rows import EPS

_MOST_POLICIES = 60
_LARGE, _MOST_POLICIES_IF_LARGE = 5000, 16  # after which a boundary is creeping, and the outer loop can make it leap
_TIE = 8 * EPS


@inlined
def _improve(
    pair_start: np.ndarray,
    costs: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    discount: float,
    value: np.ndarray,
    policy: np.ndarray,
    state: int,
    tie: float,
) -> bool:
    """Solve one state's own equation. Return whether its action changed, which takes a gain of over ``tie`` of it."""
    current = best = u(policy[state])
    least = kept = np.inf
    for pair in range(u(pair_start[state]), u(pair_start[state + u(1)])):
        total, moves, stay = split_row(
            columns, probabilities, value, u(row_start[pair]), u(row_start[pair + u(1)]), state
        )
        q = costs[pair] + discount * total
        if stay:
            q /= (1.0 - discount) + discount * moves
        kept = q if pair == current else kept
        best, least = (pair, q) if q < least else (best, least)
    changes = least < kept - tie * (abs(least) + abs(costs[best]))
    policy[state], value[state] = (best, least) if changes else (current, kept)
    return changes


@borrowing_kernel
def solve_components(
    pair_start: np.ndarray,
    costs: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    discount: float,
    order: np.ndarray,
    starts: np.ndarray,
    component: int,
    quantum: int,
    most_states: int,
    value: np.ndarray,
    policy: np.ndarray,
    b: np.ndarray,
    space: SearchSpace,
    limits: Limits,
) -> tuple[int, bool]:
    """Go on from ``component`` for about ``quantum`` entries. Return the next one, and whether it is too hard.

    A single state has a closed form. Any other component gets policy iteration, improved by a sweep each way.
    """
    model = (pair_start, costs, row_start, columns, probabilities)
    while component < len(starts) - 1 and quantum > 0:
        start, stop = starts[u(component)], starts[u(component + 1)]
        if stop - start == 1:
            prefetch_states(pair_start, costs, row_start, columns, probabilities, order, start, 1)
            state = u(order[u(start)])
            _improve(pair_start, costs, row_start, columns, probabilities, discount, value, policy, state, 0.0)
            quantum -= row_start[u(pair_start[state + u(1)])] - row_start[u(pair_start[state])]
        elif stop - start > most_states:
            return component, True
        else:
            is_solved, work = _iterate_policies(*model, discount, order[start:stop], value, policy, b, space, limits)
            if not is_solved:
                return component, True
            quantum -= work
        component += 1
    return component, False


@borrowing_kernel
def _iterate_policies(
    pair_start: np.ndarray,
    costs: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    discount: float,
    members: np.ndarray,
    value: np.ndarray,
    policy: np.ndarray,
    b: np.ndarray,
    space: SearchSpace,
    limits: Limits,
) -> tuple[bool, int]:
    entries = 0
    for state in members:
        entries += row_start[u(pair_start[u(state + 1)])] - row_start[u(pair_start[u(state)])]
    for done in range(1, _MOST_POLICIES if len(members) < _LARGE else _MOST_POLICIES_IF_LARGE):
        for state in members:
            b[u(state)] = costs[u(policy[u(state)])]
        if (
            solve_exactly(row_start, columns, probabilities, discount, policy, members, b, value, space, limits)[0]
            != SOLVED
        ):
            break
        for backward in (False, True):
            changes = 0
            for i in range(len(members)):
                place, step = (len(members) - 1 - i, -1) if backward else (i, 1)
                prefetch_states(pair_start, costs, row_start, columns, probabilities, members, place, step)
                member = u(members[u(place)])
                changes += _improve(
                    pair_start, costs, row_start, columns, probabilities, discount, value, policy, member, _TIE
                )
            if not changes and not backward:
                return True, 4 * done * entries
    for state in members:
        space.marks[u(state)] = DONE
    return False, 0


@borrowing_kernel
def sweep_states(
    pair_start: np.ndarray,
    costs: np.ndarray,
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    discount: float,
    members: np.ndarray,
    value: np.ndarray,
    policy: np.ndarray,
) -> tuple[float, bool]:
    """Solve each member's own equation in turn. Return the sum of the changes, and whether any was beyond rounding."""
    moved, is_open = 0.0, False
    for place in range(len(members)):
        prefetch_states(pair_start, costs, row_start, columns, probabilities, members, place, 1)
        member = u(members[u(place)])
        before = value[member]
        _improve(pair_start, costs, row_start, columns, probabilities, discount, value, policy, member, 0.0)
        change = abs(value[member] - before)
        moved += change
        is_open |= not change <= _TIE * abs(before)
    return moved, is_open
