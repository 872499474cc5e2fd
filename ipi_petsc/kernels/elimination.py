"""Exact solves of x = b + γPπx on one rank, where the policy's components are small or easily eliminated.

No pivot is a difference: each is the sum of what leaves its state (Grassmann, Taksar and Heyman). So the solution is
accurate in every state, however long the horizon.
"""

from typing import NamedTuple

import numpy as np

from ipi_petsc.kernels.bellman import split_row
from ipi_petsc.kernels.compile import borrowing_kernel, kernel, lowest_bit, signed, u, vectorised_kernel
from ipi_petsc.kernels.components import strong_components

SOLVED, TOO_COSTLY, SINGULAR = range(3)
MOST_STATES = 10_000  # in a component; a larger one is PETSc's
_MOST_DENSE = 256  # where a dense elimination takes as long as a KSP with its set-up
_ALWAYS_DENSE = 6
_WORK_PER_ENTRY = 40  # beyond this, a KSP with ILU was faster on grids and random graphs
_WORK_PER_LONG_ROW, _WORK_PER_LONG_ENTRY = 200, 15  # long rows mix faster, so the KSP needs fewer products
_HEAD_START = 0.15  # of the budget, which the first rows may use beyond their share
_SPARSE_OVER_DENSE = 8  # the time of one multiplication


class SearchSpace(NamedTuple):
    """The work arrays of ``solve_exactly``, which is called too often to make its own."""

    marks: np.ndarray  # these four as ``strong_components`` takes them
    order: np.ndarray
    starts: np.ndarray
    path: np.ndarray
    first_edge: np.ndarray  # where each state's row starts and stops
    last_edge: np.ndarray
    place: np.ndarray  # of a state within the component being solved, and -1 for all others


def search_space(n: int) -> SearchSpace:
    marks, order, starts, place = np.empty((4, n + 1), np.int32)
    first_edge, last_edge = np.empty((2, n), np.int64)
    place[:] = -1
    return SearchSpace(marks, order, starts, np.empty((n, 3), np.int64), first_edge, last_edge, place)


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


@kernel
def _solve_sparse(
    starts: np.ndarray, places: np.ndarray, chances: np.ndarray, exits: np.ndarray, b: np.ndarray, budget: float
) -> int:
    """As ``_solve_dense``, a row at a time. In the order in which a search leaves them, a row keeps only ancestors."""
    n = len(b)
    row, present = np.zeros(n), np.zeros((n + 63) // 64, np.uint64)
    work = 0
    capacity = int(min(budget, n * n / 2)) + n
    kept_start = np.zeros(n + 1, np.int64)
    kept_places = np.empty(capacity, np.uint32)
    kept = np.empty(capacity)
    for i in range(n):
        word = i >> 6
        last_word = 0
        exiting = exits[i]
        total = b[i]
        for k in range(u(starts[i]), u(starts[i + 1])):
            row[places[k]] = chances[k]
            present[places[k] >> 6] |= u(1) << u(places[k] & 63)
            word, last_word = min(word, signed(places[k] >> 6)), max(last_word, signed(places[k] >> 6))
        written, pivot = kept_start[i], 0.0
        while word <= last_word:
            if not present[u(word)]:
                word += 1
                continue
            j = 64 * word + lowest_bit(present[u(word)])
            present[u(word)] &= present[u(word)] - u(1)
            factor, row[u(j)] = row[u(j)], 0.0
            if j > i:
                kept_places[u(written)], kept[u(written)] = j, factor
                written, pivot = written + 1, pivot + factor
            elif j < i:
                first, last = u(kept_start[u(j)]), u(kept_start[u(j + 1)])
                exiting, total = exiting + factor * exits[u(j)], total + factor * b[u(j)]
                work += 3 + signed(last - first)
                for k in range(first, last):
                    row[kept_places[k]] += factor * kept[k]
                    present[kept_places[k] >> 6] |= u(1) << u(kept_places[k] & 63)
                if first < last:
                    last_word = max(last_word, signed(kept_places[last - u(1)] >> 6))
        pivot += exiting
        if not pivot > 0.0:
            return SINGULAR
        if work > budget * (_HEAD_START + (i + 1) / n) or written + n - i > capacity:
            return TOO_COSTLY
        for k in range(u(kept_start[i]), u(written)):
            kept[k] /= pivot
        exits[i] = exiting / pivot
        b[i] = total / pivot
        kept_start[i + 1] = written
    for i in range(n - 2, -1, -1):
        for k in range(u(kept_start[i]), u(kept_start[i + 1])):
            b[i] += kept[k] * b[kept_places[k]]
    return SOLVED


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
) -> int:
    """``place`` is -1 for every state, before and after."""
    n, entries = len(members), 0
    for i in range(n):
        place[u(members[i])] = i
        entries += last_edge[u(members[i])] - first_edge[u(members[i])]
    budget = min(_WORK_PER_ENTRY * entries, _WORK_PER_LONG_ROW * n + _WORK_PER_LONG_ENTRY * entries)
    if n <= _MOST_DENSE:
        budget = n**3 // 3 // _SPARSE_OVER_DENSE + 2 * n * n
    outcome = TOO_COSTLY
    exits, totals = np.empty(n), np.empty(n)
    for is_dense in (False, True):
        if outcome != TOO_COSTLY or (n > _MOST_DENSE if is_dense else n <= _ALWAYS_DENSE or 4 * entries > n * n):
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
            outcome = _solve_dense(table, exits, totals)
        else:
            outcome = _solve_sparse(starts, places, chances, exits, totals, float(budget))
    for i in range(n):
        place[u(members[i])] = -1
        if outcome == SOLVED:
            x[u(members[i])] = totals[i]
    return outcome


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
) -> int:
    """Solve for ``states``, where s has row ``rows[s]``. All others that they reach must be solved and marked done."""
    marks, order, starts, path, first_edge, last_edge, place = space
    order = order[: len(states)]
    for state in states:
        row = u(rows[u(state)])
        first_edge[u(state)] = row_start[row]
        last_edge[u(state)] = row_start[row + u(1)]
        marks[u(state)] = 0
    count = strong_components(first_edge, last_edge, columns, states, MOST_STATES, marks, order, starts, path)
    for component in range(count):
        start, stop = starts[component], starts[component + 1]
        if stop - start == 2:
            edges = (first_edge, last_edge, columns, probabilities)
            if not _solve_two(*edges, discount, u(order[u(start)]), u(order[u(start + 1)]), b, x):
                return SINGULAR
            continue
        if stop - start > 1:
            edges = (first_edge, last_edge, columns, probabilities)
            outcome = _solve_component(*edges, discount, order[start:stop], place, b, x)
            if outcome != SOLVED:
                return outcome
            continue
        state = u(order[u(start)])
        total, moves, stay = split_row(columns, probabilities, x, u(first_edge[state]), u(last_edge[state]), state)
        x[state] = b[state] + discount * total
        if stay:
            pivot = (1.0 - discount) + discount * moves
            if not pivot > 0.0:
                return SINGULAR
            x[state] /= pivot
    return SOLVED if count >= 0 else TOO_COSTLY
