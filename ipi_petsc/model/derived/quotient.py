"""Models on fewer states: some merged, and those whose values are known replaced by one last state, the end."""

import numpy as np

from ipi_petsc.kernels.quotient import map_rows
from ipi_petsc.model.linalg.csr import IN_TURN, Csr, rows_in_use, starts_of
from ipi_petsc.model.linalg.sparse import csr_array
from ipi_petsc.model.storage.store import PairList
from ipi_petsc.model.transitions.own_rows import OwnRows

STOP, END = -1, -2  # in place of a pair: one that goes to the end, and the end's own


def quotient(
    whole: PairList, discount: float, new_of: np.ndarray, pairs: np.ndarray, owners: np.ndarray, known: np.ndarray
) -> PairList:
    """Of a whole model, in which state s becomes ``new_of[s]``.

    The new model has ``pairs``, the last of which is ``END``. They belong to the new states ``owners``, which are
    sorted. A state that ``new_of`` sends to the end is worth ``known``, which is added to the costs. Undiscounted, the
    end's row is empty, so that a policy that gets there has a regular system.
    """
    end = int(owners[-1])
    is_made_up = pairs < 0
    wanted, row_of = _rows_to_copy(whole, pairs)
    *arrays, expected_known, longest = map_rows(*whole.rows.matrix, wanted, new_of, end, known, discount < 1)
    costs = whole.costs[pairs.clip(0)]
    costs[is_made_up] = 0.0
    costs += discount * (expected_known[row_of] if len(row_of) else expected_known)
    longest = max(longest, whole.rows.longest)  # a merged entry has the rounding of the row that it came from
    rows = type(whole.rows)(Csr(*arrays), row_of, longest)
    actions = np.zeros(len(pairs), np.int32)  # the caller finds the actions again through ``pairs``
    return PairList(starts_of(np.bincount(owners)), actions, costs, rows, whole.offset)


def _rows_to_copy(whole: PairList, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each only once, with ``STOP`` and ``END`` as they are; and each pair's place among them, if some share one."""
    if not len(whole.rows.row_of):
        return pairs, IN_TURN
    named = np.where(pairs < 0, pairs, whole.rows.row_of[pairs.clip(0)]).astype(np.int32)
    used, row_of = rows_in_use(named - END, whole.rows.matrix.n_rows - END)
    return used + END, row_of


def count_moves(whole: PairList) -> int:
    """The entries that there would be if each pair had a row of its own."""
    return whole.rows_of(np.arange(whole.n_pairs)).count_entries()


def moves_of(whole: PairList, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each transition of these pairs: its pair's place among them, its next state and its probability."""
    taken = whole.rows.matrix.take(whole.csr_rows.row_numbers(pairs))
    return np.repeat(np.arange(len(pairs)), taken.lengths()), taken.columns.astype(np.int64), taken.probabilities


def merged_until_left(whole: PairList, new_of: np.ndarray) -> PairList:
    """State s becomes ``new_of[s]``, and each pair is repeated, at its cost, until it leaves its new state."""
    owners = new_of[whole.states_of_pairs()]
    pairs = np.argsort(owners, kind="stable")
    places, targets, chances = moves_of(whole, pairs)
    owners = owners[pairs]
    targets = new_of[targets]
    costs = whole.costs[pairs]
    leaves = targets != owners[places]
    chance_to_leave = np.bincount(places[leaves], chances[leaves], len(pairs))
    only_stays = np.bincount(places, minlength=len(pairs)).astype(bool) & (chance_to_leave == 0)
    # A pair that only stays says nothing about any value, unless it gains: then no value is finite, and it is kept.
    is_kept = ~only_stays | (costs < 0)
    is_entry = leaves | only_stays[places]
    chance_to_leave[chance_to_leave == 0] = 1.0
    entries = (chances / chance_to_leave[places])[is_entry], (places[is_entry], targets[is_entry])
    csr = Csr.of_matrix(csr_array(entries, shape=(len(pairs), new_of.max() + 1))[is_kept])
    pair_start = starts_of(np.bincount(owners[is_kept]))
    actions = np.zeros(csr.n_rows, np.int32)
    # Dividing by a sum over the row rounds as much again.
    return PairList(pair_start, actions, (costs / chance_to_leave)[is_kept], OwnRows.of(csr, 2 * whole.rows.longest))
