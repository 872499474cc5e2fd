"""End components and sure reachability, against the textbook's quadratic loops."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

import ipi_petsc as ipi
from ipi_petsc.graph.end_components import end_components, sure_to_reach
from ipi_petsc.graph.reach import Graph
from ipi_petsc.kernels.attraction import UNREACHED
from ipi_petsc.mdp import model_of
from ipi_petsc.runtime.stopping import Stopped, StopRequest


def local_model(seed):
    """Short moves along a line, so that components fall apart one after another. Odd seeds share their rows."""
    rng = np.random.default_rng(seed)
    n, m, reach = int(rng.choice([8, 60, 400])), int(rng.integers(1, 4)), int(rng.choice([1, 2, 5]))
    sources = np.repeat(np.arange(n), m)
    targets = (sources[:, None] + rng.integers(-reach, reach + 1, (n * m, 2))).clip(0, n - 1)
    is_sure = rng.random(n * m) < rng.random()
    targets[is_sure, 1] = targets[is_sure, 0]
    P = sp.csr_matrix((np.full(2 * n * m, 0.5), (np.repeat(np.arange(n * m), 2), targets.ravel())), (n * m, n))
    after = (np.arange(n * m) + seed % 2 * rng.integers(-1, 2, n * m)).clip(0, n * m - 1)
    costs = np.ones((n, m))
    mdp = ipi.MDP.from_post_decision(after.reshape(n, m), P, costs, 1) if seed % 2 else ipi.MDP(P, costs, 1)
    return mdp, P[after], sources, rng.random(n * m) < rng.choice([0.8, 1]), rng.random(n) < 2 / n


def textbook_end_components(P, sources, allowed):
    edges = P.tocoo()
    while True:
        used = allowed[edges.row]
        moves = sp.csr_matrix((edges.data[used], (sources[edges.row[used]], edges.col[used])), (P.shape[1],) * 2)
        labels = connected_components(moves, connection="strong")[1]
        leaving = allowed & (np.bincount(edges.row, labels[sources[edges.row]] != labels[edges.col]) > 0)
        if not leaving.any():
            return labels, allowed
        allowed = allowed & ~leaving


def textbook_sure_states(P, sources, allowed, target):
    sure = np.ones(len(target), bool)
    while True:
        safe, reaching = allowed & (P @ (1.0 * ~sure) == 0), target
        while (more := reaching | (np.bincount(sources, safe & (P @ (1.0 * reaching) > 0)) > 0)).sum() > reaching.sum():
            reaching = more
        if np.array_equal(reaching, sure):
            return sure, safe & sure[sources] & ~target[sources]
        sure = reaching


def test_searches_agree_with_the_textbook():
    for seed in range(300):
        mdp, P, sources, allowed, target = local_model(seed)
        graph = Graph(model_of(mdp).whole())
        labels, inside = textbook_end_components(P, sources, allowed)
        for _ in range(2):  # the second time, the graph has been inverted
            found = end_components(graph, allowed)
            members = found.labels >= 0
            assert np.array_equal(found.inside, inside) and np.array_equal(members, np.bincount(sources, inside) > 0)
            assert len({*zip(found.labels[members], labels[members], strict=True)}) == found.number
            assert len({*labels[members]}) == found.number
            depths, safe = sure_to_reach(graph, target, allowed)
        sure, safe_pairs = textbook_sure_states(P, sources, allowed, target)
        assert np.array_equal(depths < UNREACHED, sure) and np.array_equal(safe, safe_pairs)


class CountedStop(StopRequest):
    """Counts the passes of a search, and can end it at one of them."""

    def __init__(self, comm, most=np.inf):
        super().__init__(comm)
        self.polls, self.most = 0, most

    def poll(self):
        self.polls += 1
        return self.polls > self.most


@pytest.mark.parametrize("size", [2, 50])
def test_a_chain_of_end_components_takes_few_passes(size):
    n = 20_000
    s = np.arange(n)
    moves = s - s % size + (s + 1) % size, np.maximum(s - size, 0), np.minimum(s + size, n - 1)
    turn, down, up = (sp.identity(n, format="csr")[np.where((s > 0) & (s < n - 1), to, s)] for to in moves)
    mdp = ipi.MDP([turn, (down + up) / 2], np.ones(n), 1)
    graph = Graph(model_of(mdp).whole(), stop := CountedStop(model_of(mdp).comm))
    assert end_components(graph, graph.all_pairs()).number == n // size
    assert (sure_to_reach(graph, s == 0, graph.all_pairs())[0] < UNREACHED).sum() < 2 * size
    assert stop.polls < 12
    with pytest.raises(Stopped):
        end_components(Graph(model_of(mdp).whole(), CountedStop(model_of(mdp).comm, 1)), graph.all_pairs())
