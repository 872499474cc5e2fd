"""Maximal end components: the largest sets of states in which a policy can stay for ever, and visit them all.

L. de Alfaro, Formal Verification of Probabilistic Systems, PhD thesis, Stanford, 1997, chapter 3.
"""

from typing import NamedTuple

import numpy as np

from ipi_petsc.graph.components import components
from ipi_petsc.graph.reach import Graph
from ipi_petsc.kernels.attraction import UNREACHED
from ipi_petsc.kernels.peeling import peel

_PLAIN_ROUNDS = 3


class EndComponents(NamedTuple):
    labels: np.ndarray  # for each state, from 0; or -1
    inside: np.ndarray  # the pairs that stay in their state's component
    number: int

    def of_pairs(self, graph: Graph, pairs: np.ndarray) -> np.ndarray:
        """For each component, whether any of these pairs is inside it."""
        return np.bincount(self.labels[graph.state_of[pairs & self.inside]], minlength=self.number) > 0

    def states(self, chosen: np.ndarray) -> np.ndarray:
        return np.append(chosen, False)[self.labels]

    def only(self, graph: Graph, chosen: np.ndarray) -> "EndComponents":
        labels = np.append(np.where(chosen, np.cumsum(chosen) - 1, -1), -1)[self.labels]
        return EndComponents(labels, self.inside & graph.pairs_of(labels >= 0), int(chosen.sum()))

    def leaders(self) -> np.ndarray:
        """For each state, the first of its component, or itself if it is in none."""
        leaders, members = np.arange(len(self.labels), dtype=np.int32), np.flatnonzero(self.labels >= 0)
        firsts = members[np.unique(self.labels[members], return_index=True)[1]]
        leaders[members] = firsts[self.labels[members]]
        return leaders


def end_components(graph: Graph, allowed: np.ndarray) -> EndComponents:
    """Strike out the pairs that may leave a strongly connected component, until there are none."""
    # A pair that stays where it is belongs to a component in any case, so only the others are searched.
    moving, leaders = allowed & ~graph.loops, np.arange(graph.n_states)
    if graph.knows_inbound and moving.any():  # then this costs less than a search for components
        moving = graph.cannot_avoid(~graph.states_with(moving), moving)[1]
    undecided = moving.copy()
    while undecided.any():
        graph.check_stop()
        found, is_searched = _leaders(graph, undecided), graph.states_with(undecided)
        leaders[is_searched] = found[is_searched]
        leaving = undecided & ~graph.within(found)
        has_lost = graph.states_with(leaving)
        # A component that has lost a pair may have fallen apart. The others are final.
        is_broken = np.bincount(found[has_lost], minlength=graph.n_states)[found] > 0
        leaders[is_broken] = np.flatnonzero(is_broken)
        moving &= ~leaving
        undecided &= ~leaving & graph.pairs_of(is_broken)
        if undecided.any():
            graph.check_stop()
            chosen = np.flatnonzero(undecided)
            undecided[chosen], is_struck = _peeled(Graph(graph.pairs.only(chosen)), has_lost, leaders)
            moving[chosen[is_struck]] = False
    inside = moving | (allowed & graph.loops)
    members, numbers = np.flatnonzero(graph.states_with(inside)), np.full(graph.n_states, -1)
    distinct, numbers[members] = np.unique(leaders[members], return_inverse=True)
    return EndComponents(numbers, inside, len(distinct))


def _leaders(graph: Graph, pairs: np.ndarray) -> np.ndarray:
    """For each state, one state of its strongly connected component under these pairs."""
    listed = graph.pairs
    if not (pairs | graph.loops).all():
        chosen = np.flatnonzero(pairs)
        listed = listed.take(chosen, np.searchsorted(chosen, listed.pair_start))
    labels = components(*listed.edges()).labels()[: graph.n_states]
    leaders = np.empty(labels.max() + 1, np.int32)
    leaders[labels] = np.arange(graph.n_states)
    return leaders[labels]


def _peeled(graph: Graph, has_lost: np.ndarray, leaders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find small components near the states that have lost a pair. Return the pairs left open, and those struck."""
    pairs = graph.pairs
    arrays = pairs.pair_start, pairs.rows.matrix.row_start, pairs.rows.matrix.columns, pairs.rows.row_of, *graph.inbound
    return peel(*arrays, graph.state_of, np.flatnonzero(has_lost), leaders)


def sure_to_reach(graph: Graph, target: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``depths`` of the states that some policy takes there with probability 1, and the pairs that keep that so."""
    allowed = allowed & ~graph.pairs_of(target)
    depths = graph.depths(target, allowed)
    if (depths < UNREACHED).all():
        return depths, allowed
    # Waiting helps nobody, and would let only one state a round be found lost.
    moving = allowed & ~graph.loops
    for _ in range(_PLAIN_ROUNDS):
        graph.check_stop()
        moving &= graph.pairs_of(depths < UNREACHED)
        avoiding = graph.cannot_avoid(depths == UNREACHED, moving)[1]
        if np.array_equal(avoiding, moving):
            return depths, moving | (allowed & graph.loops & graph.pairs_of(depths < UNREACHED))
        moving, depths = avoiding, graph.depths(target, avoiding)
    # Likewise each end component would take a round. Once they are merged, one pass finds all that are lost.
    moving &= graph.pairs_of(depths < UNREACHED)
    found = end_components(graph, moving)
    leaders = found.leaders()
    is_lost = graph.merged(leaders).cannot_avoid(depths == UNREACHED, moving & ~found.inside)[0][leaders]
    safe = allowed & graph.pairs_of(~is_lost) & graph.within(is_lost)
    return graph.depths(target, safe), safe
