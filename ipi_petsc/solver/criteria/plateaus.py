"""Merging the plateaus of a value, on which a policy can linger for longer than any margin of a proof allows.

Merging states only adds to the choices of each, so a floor of the merged model is one of the model, whichever states
are merged. Their choice decides only whether that floor is close.
"""

import dataclasses

import numpy as np
import scipy.sparse as sp

from ipi_petsc.graph.components import components
from ipi_petsc.graph.end_components import end_components
from ipi_petsc.graph.reach import Graph
from ipi_petsc.model.mdp import MDP
from ipi_petsc.model.rows import Rows, starts_of, take_csr
from ipi_petsc.runtime.memory import memory_bytes
from ipi_petsc.solver.criteria.centre import UNDERFLOW, Centre, at_pairs

_LIKELY = 0.99  # of the greatest chance with which a pair moves
_BYTES_PER_ENTRY = 100
_TINY = 1e-12 * UNDERFLOW


@dataclasses.dataclass
class Plateaus:
    """``model`` has a state for each plateau and for each other state. Methods take and give this rank's part."""

    model: MDP
    _whole: MDP
    _new_of: np.ndarray

    def lower(self, own: np.ndarray) -> np.ndarray:
        lowered = np.empty(self.model.n_states)
        lowered[self._new_of] = self.model.comm.concatenate(own)
        return lowered[self.model.owned_states.start : self.model.owned_states.stop]

    def spread(self, own: np.ndarray) -> np.ndarray:
        owned = self._whole.owned_states
        return self.model.comm.concatenate(own)[self._new_of[owned.start : owned.stop]]


def plateaus_of(model: MDP, value: np.ndarray, scales: np.ndarray, flatness: float) -> Plateaus | None:
    """Connected sets on which no move costs, or changes V by, more than that share of the scale. Collective."""
    comm, rows = model.comm, model.whole_rows()
    is_flat = Centre(model, value).advantages().terms <= at_pairs(model, flatness * scales)
    is_flat, value, scales = (comm.concatenate(part) for part in (is_flat, value, scales))
    # Where values underflow no difference can be seen. If nothing is ever gained, such states are as good as the end.
    is_tiny = scales < _TINY
    has_ended = is_tiny & (rows.costs >= 0).all()
    flat_pairs = np.flatnonzero(is_flat & (rows.costs >= 0) & ~is_tiny[rows.states_of_pairs()])
    entries = np.diff(rows.row_start)[rows.of(np.arange(len(is_flat)))].sum()
    if not (len(flat_pairs) or has_ended.any()) or comm.max(_BYTES_PER_ENTRY * entries > memory_bytes())[0]:
        return None
    leaders = _linked(rows, flat_pairs, value, flatness * scales)
    new_of = np.unique(np.where(has_ended, model.n_states - 1, leaders), return_inverse=True)[1]
    merged = _merged(rows, new_of)
    # Merging can close cycles that cost nothing, and a margin would make those gain for ever.
    leaders = end_components(Graph(merged), merged.costs == 0).leaders()
    new_of = np.unique(leaders, return_inverse=True)[1][new_of]
    if new_of.max() == model.n_states - 1:
        return None
    return Plateaus(MDP.of_whole_rows(_merged(rows, new_of), model), model, new_of)


def _entries(rows: Rows, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each transition of these pairs: its pair's place among them, its next state and its probability."""
    row_start, columns, probabilities = take_csr(*rows.csr, rows.of(pairs))
    return np.repeat(np.arange(len(pairs)), np.diff(row_start)), columns.astype(np.int64), probabilities


def _linked(rows: Rows, pairs: np.ndarray, value: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """For each state, the first of those that level moves of these pairs connect it with, if a policy can linger there.

    That takes a cycle of likeliest moves. A flat stretch whose drift no action can turn is left alone: merged, it would
    offer its exit upstream to all.
    """
    places, targets, chances = _entries(rows, pairs)
    sources, greatest, n = rows.states_of_pairs()[pairs][places], np.zeros(len(pairs)), len(value)
    is_move = sources != targets
    np.maximum.at(greatest, places, chances * is_move)
    is_level = is_move & (np.abs(value[targets] - value[sources]) <= allowed[sources])

    def labels_by(is_used: np.ndarray) -> np.ndarray:
        return components(starts_of(np.bincount(sources[is_used], minlength=n)), targets[is_used]).labels()

    labels, cycles = labels_by(is_level), labels_by(is_level & (chances >= _LIKELY * greatest[places]))
    has_cycle = np.bincount(labels, np.bincount(cycles)[cycles] > 1) > 0
    return np.where(has_cycle[labels], np.unique(labels, return_index=True)[1][labels], np.arange(n))


def _merged(rows: Rows, new_of: np.ndarray) -> Rows:
    """Each pair is repeated until it leaves its new state, so that a margin is paid only once for that."""
    owners = new_of[rows.states_of_pairs()]
    pairs = np.argsort(owners, kind="stable")
    places, targets, chances = _entries(rows, pairs)
    owners, targets, costs = owners[pairs], new_of[targets], rows.costs[pairs]
    leaves = targets != owners[places]
    leaving = np.bincount(places[leaves], chances[leaves], len(pairs))
    stays = np.bincount(places, minlength=len(pairs)).astype(bool) & (leaving == 0)
    # Every floor satisfies a pair that only stays, unless it gains: then none does, and it is kept to say so.
    is_kept, is_entry = ~stays | (costs < 0), leaves | stays[places]
    leaving[leaving == 0] = 1.0
    entries = (chances / leaving[places])[is_entry], (places[is_entry], targets[is_entry])
    matrix = sp.csr_matrix(entries, shape=(len(pairs), new_of.max() + 1))[is_kept]
    matrix.sort_indices()
    csr = matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data
    pair_start, actions = starts_of(np.bincount(owners[is_kept])), np.zeros(matrix.shape[0], np.int32)
    return Rows(pair_start, actions, (costs / leaving)[is_kept], *csr, 2 * rows.longest_row)
