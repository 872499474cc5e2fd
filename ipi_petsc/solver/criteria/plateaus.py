"""Merging the *plateaus* of a value: sets of states of nearly one value, on which a policy can stay for very long.

A proof gives each step a margin, and on a plateau those add up to too much. Merging states only adds to the choices of
each, so a subsolution of the merged model is one of the model, whichever states are merged. Their choice decides only
whether that subsolution is close.
"""

import dataclasses

import numpy as np

from ipi_petsc.graph.components import components
from ipi_petsc.graph.end_components import end_components
from ipi_petsc.graph.reach import Graph
from ipi_petsc.model.derived.quotient import count_moves, merged_until_left, moves_of
from ipi_petsc.model.linalg.csr import starts_of
from ipi_petsc.model.model import Model, shared_out
from ipi_petsc.model.storage.store import PairList
from ipi_petsc.runtime.memory import memory_bytes
from ipi_petsc.solver.criteria.base_value import UNDERFLOW, BaseValue

_LIKELY = 0.99  # of the greatest chance with which a pair moves
_BYTES_PER_MOVE = 100
_TINY = 1e-12 * UNDERFLOW


@dataclasses.dataclass
class Plateaus:
    """``model`` has a state for each plateau and for each other state. Methods take and give this rank's part."""

    model: Model
    _original: Model
    _new_of: np.ndarray

    def lower(self, own: np.ndarray) -> np.ndarray:
        lowered = np.empty(self.model.n_states)
        lowered[self._new_of] = self.model.comm.concatenate(own)
        return lowered[self.model.own]

    def spread(self, own: np.ndarray) -> np.ndarray:
        return self.model.comm.concatenate(own)[self._new_of[self._original.own]]


def plateaus_of(model: Model, value: np.ndarray, scales: np.ndarray, flatness: float) -> Plateaus | None:
    """Connected sets on which no move costs, or changes V by, more than that share of the scale. Collective."""
    comm = model.comm
    rows = model.whole()
    is_flat = BaseValue(model, value).advantages().of_all_pairs().terms <= model.pairs.listed().at_pairs(
        flatness * scales
    )
    is_flat, value, scales = (comm.concatenate(part) for part in (is_flat, value, scales))
    # Where values underflow no difference can be seen. If nothing is ever gained, such states are as good as the end.
    is_tiny = scales < _TINY
    has_ended = is_tiny & (rows.costs >= 0).all()
    flat_pairs = np.flatnonzero(is_flat & (rows.costs >= 0) & ~rows.at_pairs(is_tiny))
    if not (len(flat_pairs) or has_ended.any()) or comm.any(_BYTES_PER_MOVE * count_moves(rows) > memory_bytes()):
        return None
    leaders = _linked(rows, flat_pairs, value, flatness * scales)
    leaders[has_ended] = model.spec.end_state
    new_of = np.unique(leaders, return_inverse=True)[1]
    # Merging can close cycles that cost nothing, and a margin would make those gain for ever. So they are merged too.
    merged = Graph(merged_until_left(rows, new_of))
    is_free = (merged.pairs.costs == 0) & ~merged.loops
    is_free = merged.cannot_avoid(~merged.states_with(is_free), is_free)[1]  # which mostly leaves nothing to search
    leaders = end_components(merged, is_free).leaders()
    new_of = np.unique(leaders, return_inverse=True)[1][new_of]
    if new_of.max() == model.n_states - 1:
        return None
    return Plateaus(shared_out(merged_until_left(rows, new_of), comm, model.discount), model, new_of)


def _linked(rows: PairList, pairs: np.ndarray, value: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """For each state, the first of those that level moves of these pairs connect it with, if a policy can linger there.

    That takes a cycle of likeliest moves. A flat stretch whose drift no action can turn is left alone: merged, it would
    offer its exit upstream to all.
    """
    places, targets, chances = moves_of(rows, pairs)
    sources = rows.states_of_pairs()[pairs][places]
    greatest = np.zeros(len(pairs))
    n = len(value)
    is_move = sources != targets
    np.maximum.at(greatest, places, chances * is_move)
    is_level = is_move & (np.abs(value[targets] - value[sources]) <= allowed[sources])

    def labels_by(is_used: np.ndarray) -> np.ndarray:
        return components(starts_of(np.bincount(sources[is_used], minlength=n)), targets[is_used]).labels()

    labels = labels_by(is_level)
    cycles = labels_by(is_level & (chances >= _LIKELY * greatest[places]))
    has_cycle = np.bincount(labels, np.bincount(cycles)[cycles] > 1) > 0
    return np.where(has_cycle[labels], np.unique(labels, return_index=True)[1][labels], np.arange(n))
