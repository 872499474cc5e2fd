"""Exact solves of x = b + γPπx on one rank, where the policy's components are small or easily eliminated.

No pivot is a difference: each is the sum of what leaves its state (Grassmann, Taksar and Heyman). So the solution is
accurate in every state, however long the horizon.
"""

from typing import NamedTuple

import numpy as np

from ipi_petsc.kernels.bellman import split_row
from ipi_petsc.kernels.compile import borrowing_kernel, inlined, kernel, lowest_bit, signed, u, vectorised_kernel
from ipi_petsc.kernels.components import strong_components

SOLVED, TOO_COSTLY, SINGULAR, TOO_LARGE = range(4)
_MOST_DENSE = 256  # where a dense elimination takes as long as a KSP with its set-up
_ALWAYS_DENSE = 6
_WORK_PER_ENTRY = 40  # beyond this, a KSP with ILU was faster on grids and random graphs
_WORK_PER_LONG_ROW, _WORK_PER_LONG_ENTRY = 200, 15  # long rows mix faster, so the KSP needs fewer products
_HEAD_START = 0.15  # of the budget, which the first rows may use beyond their share
_SPARSE_OVER_DENSE = 8  # the time of one multiplication


class Limits(NamedTuple):
    """When to give up. Each component may take a few multiplications for each of its entries in any case."""

    states: int = 10_000  # in a component; the search for a larger one ends early
    work: float = 0.0  # further multiplications, for all components together
    keeps_order: bool = False  # eliminate in the order in which the states are given, and not in that of the search


class SearchSpace(NamedTuple):
    """The work arrays of ``solve_exactly``, which is called too often to make its own."""

    marks: np.ndarray  # these four as ``strong_components`` takes them
    order: np.ndarray
    starts: np.ndarray
    path: np.ndarray
    first_edge: np.ndarray  # where each state's row starts and stops
    last_edge: np.ndarray
    place: np.ndarray  # of a state within the component being solved, and -1 for all others
    factor_places: np.ndarray  # the room for a component's factor. If there is none, each makes what it may need.
    factor: np.ndarray


def search_space(n: int, room: int = 0) -> SearchSpace:
    """Pages of the ``room`` that are never written cost nothing."""
    marks, order, starts, place = np.empty((4, n + 1), np.int32)
    first_edge, last_edge = np.empty((2, n), np.int64)
    place[:] = -1
    path = np.empty((n, 3), np.int64)
    return SearchSpace(
        marks, order, starts, path, first_edge, last_edge, place, np.empty(room, np.uint32), np.empty(room)
    )


@vectorised_kernel
def _solve_dense(chances: np.ndarray, exits: np.ndarray, b: np.ndarray) -> int:
    """``chances`` are the discounted moves within the component, and ``exits`` all else. The solution replaces b."""
    n = u(len(b))
    for i in range(n):
        pivot, row = exits[i], chances[i]
        for j in range(i + u(1), n):
            pivot += row[j]
        if not pivot > 0.0:
            return SINGULAR
        for j in range(i + u(1), n):
            row[j] /= pivot
        exits[i], b[i] = exits[i] / pivot, b[i] / pivot
        for later in range(i + u(1), n):
            factor, other = chances[later, i], chances[later]
            if factor != 0.0:
                for j in range(i + u(1), n):
                    other[j] += factor * row[j]
                exits[later] += factor * exits[i]
                b[later] += factor * b[i]
    for back in range(len(b) - 2, -1, -1):
        total, row = 0.0, chances[back]
        for j in range(u(back + 1), n):
            total += row[j] * b[j]
        b[back] += total
    return SOLVED


@inlined
def _mark(words: np.ndarray, groups: np.ndarray, place: int) -> None:
    """``words`` has a bit for each place, and ``groups`` one for each word, so that gaps are crossed quickly."""
    words[place >> u(6)] |= u(1) << (place & u(63))
    groups[place >> u(12)] |= u(1) << ((place >> u(6)) & u(63))


@kernel
def _solve_sparse(
    starts: np.ndarray,
    places: np.ndarray,
    chances: np.ndarray,
    exits: np.ndarray,
    b: np.ndarray,
    budget: float,
    factor_places: np.ndarray,
    factor: np.ndarray,
) -> tuple[int, int]:
    """As ``_solve_dense``, a row at a time, and with the work. Only the moves to later rows are kept."""
    n, one = len(b), u(1)
    row = np.zeros(n)
    earlier, groups = np.zeros(n // 64 + 1, np.uint64), np.zeros(n // 4096 + 1, np.uint64)
    kept_start = np.zeros(n + 1, np.int64)
    kept_places, kept = factor_places, factor
    if len(kept) < n:
        capacity = int(min(budget, n * n / 2)) + n
        kept_places, kept = np.empty(capacity, np.uint32), np.empty(capacity)
    work = 0
    for i in range(u(n)):
        exiting, total = exits[i], b[i]
        written = u(kept_start[i])
        group = i >> u(12)
        for k in range(u(starts[i]), u(starts[i + one])):
            place = u(places[k])
            row[place] = chances[k]
            if place < i:
                _mark(earlier, groups, place)
                group = min(group, place >> u(12))
            elif place > i and chances[k] > 0.0:
                kept_places[written], written = place, written + one
        row[i] = 1.0  # a move back here is left out, and is never new
        while group <= i >> u(12):
            if not groups[group]:
                group += one
                continue
            word = (group << u(6)) + u(lowest_bit(groups[group]))
            via = (word << u(6)) + u(lowest_bit(earlier[word]))
            earlier[word] &= earlier[word] - one
            if not earlier[word]:
                groups[group] &= groups[group] - one
            chance, row[via] = row[via], 0.0
            exiting, total = exiting + chance * exits[via], total + chance * b[via]
            first, last = u(kept_start[via]), u(kept_start[via + one])
            work += 3 + signed(last - first)
            for k in range(first, last):
                place, before = u(kept_places[k]), row[kept_places[k]]
                row[place] = after = before + chance * kept[k]
                if before == 0.0 and after > 0.0:
                    if place < i:
                        _mark(earlier, groups, place)
                    else:
                        kept_places[written], written = place, written + one
        row[i] = 0.0
        pivot = exiting
        for k in range(u(kept_start[i]), written):
            pivot += row[kept_places[k]]
        if not pivot > 0.0:
            return SINGULAR, work
        if work > budget * (_HEAD_START + (i + 1) / n) or signed(written) + n - signed(i) > len(kept):
            return TOO_COSTLY, work
        for k in range(u(kept_start[i]), written):
            kept[k], row[kept_places[k]] = row[kept_places[k]] / pivot, 0.0
        exits[i] = exiting / pivot
        b[i] = total / pivot
        kept_start[i + one] = written
    for i in range(n - 2, -1, -1):
        for k in range(u(kept_start[i]), u(kept_start[i + 1])):
            b[i] += kept[k] * b[kept_places[k]]
    return SOLVED, work


@kernel
def _solve_component(
    first_edge: np.ndarray,
    last_edge: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    discount: float,
    members: np.ndarray,
    place: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    spare_work: float,
    factor_places: np.ndarray,
    factor: np.ndarray,
) -> tuple[int, int]:
    """Return the outcome and the work. ``place`` is -1 for every state, before and after."""
    n, entries = len(members), 0
    for i in range(n):
        place[u(members[i])] = i
        entries += last_edge[u(members[i])] - first_edge[u(members[i])]
    budget = min(_WORK_PER_ENTRY * entries, _WORK_PER_LONG_ROW * n + _WORK_PER_LONG_ENTRY * entries)
    if n <= _MOST_DENSE:
        budget = n**3 // 3 // _SPARSE_OVER_DENSE + 2 * n * n
    may_be_dense = n <= _MOST_DENSE or (n**3 / 3 / _SPARSE_OVER_DENSE <= spare_work and n * n <= len(factor))
    should_be_dense = n <= _ALWAYS_DENSE or 4 * entries > n * n
    outcome, work = TOO_COSTLY, 0
    exits, totals = np.empty(n), np.empty(n)
    for is_dense in (False, True):
        if outcome != TOO_COSTLY or (not may_be_dense if is_dense else should_be_dense):
            continue
        table = np.zeros((n, n) if is_dense else (0, 0))
        room = 0 if is_dense else entries
        starts = np.zeros(n + 1, np.int64)
        places = np.empty(room, np.uint32)
        chances = np.empty(room)
        for i in range(n):
            state, written = u(members[i]), starts[i]
            exiting, total = 1.0 - discount, b[state]
            for k in range(u(first_edge[state]), u(last_edge[state])):
                j, chance = place[columns[k]], discount * probabilities[k]
                if j < 0:
                    exiting, total = exiting + chance, total + chance * x[columns[k]]
                elif is_dense:
                    table[i, u(j)] = chance
                else:
                    places[u(written)] = j
                    chances[u(written)] = chance
                    written = written + 1
            exits[i] = exiting
            totals[i] = total
            starts[i + 1] = written
        if is_dense:
            outcome, work = _solve_dense(table, exits, totals), n**3 // 3 // _SPARSE_OVER_DENSE
        else:
            outcome, work = _solve_sparse(
                starts, places, chances, exits, totals, budget + spare_work, factor_places, factor
            )
    for i in range(n):
        place[u(members[i])] = -1
        if outcome == SOLVED:
            x[u(members[i])] = totals[i]
    return outcome, work


@borrowing_kernel
def _solve_two(
    first_edge: np.ndarray,
    last_edge: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    discount: float,
    first: int,
    second: int,
    b: np.ndarray,
    x: np.ndarray,
) -> bool:
    """A retry loop is so common that its work arrays would be most of the time."""
    across = exiting = total = other_across = other_exiting = other_total = 0.0
    for state, other in ((second, first), (first, second)):
        other_across = across
        other_exiting = exiting
        other_total = total
        across = 0.0
        exiting = 1.0 - discount
        total = b[state]
        for k in range(u(first_edge[state]), u(last_edge[state])):
            chance = discount * probabilities[k]
            if columns[k] == other:
                across = chance
            elif columns[k] != state:
                exiting, total = exiting + chance, total + chance * x[columns[k]]
    pivot = other_across + other_exiting
    share = across / pivot
    if not exiting + share * other_exiting > 0.0:
        return False
    x[first] = (total + share * other_total) / (exiting + share * other_exiting)
    x[second] = (other_total + other_across * x[first]) / pivot
    return True


@kernel
def _sort_within_components(states: np.ndarray, order: np.ndarray, starts: np.ndarray, labels: np.ndarray) -> None:
    """Into the order of ``states``. ``labels`` is -1 for every state, before and after."""
    for component in range(len(starts) - 1):
        for i in range(starts[component], starts[component + 1]):
            labels[order[i]] = component
    free = starts.copy()
    for state in states:
        order[free[labels[state]]] = state
        free[labels[state]] += 1
        labels[state] = -1


@borrowing_kernel
def solve_exactly(
    row_start: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    discount: float,
    rows: np.ndarray,
    states: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    space: SearchSpace,
    limits: Limits,
) -> tuple[int, int]:
    """Solve for ``states``, where s has row ``rows[s]``. All others that they reach must be solved and marked done.

    Return the outcome and the multiplications. In the order in which the search leaves the states, a row keeps only
    moves to its ancestors, which are few on a line, on a tree, and where all cycles pass through a few states.
    """
    marks, order, starts, path, first_edge, last_edge, place, factor_places, factor = space
    order = order[: len(states)]
    for state in states:
        row = u(rows[u(state)])
        first_edge[u(state)] = row_start[row]
        last_edge[u(state)] = row_start[row + u(1)]
        marks[u(state)] = 0
    count = strong_components(first_edge, last_edge, columns, states, limits.states, marks, order, starts, path)
    if count < 0:
        return TOO_LARGE, 0
    if limits.keeps_order:
        _sort_within_components(states, order, starts[: count + 1], place)
    edges = (first_edge, last_edge, columns, probabilities)
    work = 0
    for component in range(count):
        start, stop = starts[component], starts[component + 1]
        if stop - start == 2:
            if not _solve_two(*edges, discount, u(order[u(start)]), u(order[u(start + 1)]), b, x):
                return SINGULAR, work
            continue
        if stop - start > 1:
            spare_work = max(limits.work - work, 0.0)
            members = order[start:stop]
            outcome, more = _solve_component(*edges, discount, members, place, b, x, spare_work, factor_places, factor)
            work += more
            if outcome != SOLVED:
                return outcome, work
            continue
        state = u(order[u(start)])
        total, moves, stay = split_row(columns, probabilities, x, u(first_edge[state]), u(last_edge[state]), state)
        x[state] = b[state] + discount * total
        if stay:
            pivot = (1.0 - discount) + discount * moves
            if not pivot > 0.0:
                return SINGULAR, work
            x[state] /= pivot
    return SOLVED, work
