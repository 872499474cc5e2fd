"""Maximal end components: the largest sets of states in which a policy can stay for ever, and visit them all."""

from typing import NamedTuple

import numpy as np

from ipi_petsc.graph.components import components
from ipi_petsc.graph.reach import Graph
from ipi_petsc.model.rows import starts_of, take_csr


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


def end_components(graph: Graph, allowed: np.ndarray) -> EndComponents:
    """Strike out the pairs that may leave a strongly connected component, until there are none."""
    # A loop belongs to a component in any case, and would let only one state a round be found outside the others.
    moving, labels = allowed & ~graph.loops, np.arange(graph.n_states)
    while moving.any():
        moving = graph.cannot_avoid(~graph.states_with(moving), moving)[1]
        labels = _component_labels(graph, moving) if moving.any() else np.arange(graph.n_states)
        staying = moving & graph.within(labels) if moving.any() else moving
        if np.array_equal(staying, moving):
            break
        moving, labels = staying, np.arange(graph.n_states)
    inside = moving | (allowed & graph.loops)
    members, numbers = np.flatnonzero(graph.states_with(inside)), np.full(graph.n_states, -1)
    distinct, numbers[members] = np.unique(labels[members], return_inverse=True)
    return EndComponents(numbers, inside, len(distinct))


def _component_labels(graph: Graph, pairs: np.ndarray) -> np.ndarray:
    rows, chosen = graph.rows, np.flatnonzero(pairs)
    pair_start = starts_of(np.bincount(graph.state_of[chosen], minlength=graph.n_states))
    if not rows.are_shared:
        row_start, columns, _ = take_csr(*rows.csr, chosen)
        return components(row_start[pair_start], columns).labels()
    # The rows are nodes too, so that none is followed twice.
    edge_start = np.append(pair_start, len(chosen) + rows.row_start[1:])
    targets = np.concatenate([graph.n_states + rows.row_of[chosen], rows.columns.view(np.int32)])
    return components(edge_start, targets).labels()[: graph.n_states]
