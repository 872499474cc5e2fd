import itertools

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from ipi_petsc import gallery
from ipi_petsc.analysis import analyze
from reference import make

pytestmark = pytest.mark.filterwarnings("ignore::ipi_petsc.ConvergenceWarning")


def test_a_cycle_and_an_absorbing_chain():
    cycle = analyze(make(np.roll(np.eye(6), 1, axis=1)[:, None], np.ones((6, 1))))
    assert (cycle.irreducible, cycle.period, cycle.primitive, cycle.classification) == (True, 6, False, "ergodic")
    assert (cycle.second_eigenvalue, cycle.nu_interval) == (1, None)
    epidemic = analyze(gallery.sis(30))
    assert (epidemic.irreducible, epidemic.closed_classes, epidemic.classification) == (False, 1, "general")


def test_classification_matches_enumeration():
    found = set()
    for seed in range(150):
        rng = np.random.default_rng(seed)
        edges = (rng.random((4, 2, 4)) < 0.3) & (seed % 2 == 0 or np.add.outer(range(4), range(4))[:, None] % 2 == 1)
        edges[range(4), :, [1, 2, 3, 0]] |= rng.random((4, 2)) < 0.9
        edges[:, :, 0] |= ~edges.any(axis=2)
        chains = [edges[range(4), policy].astype(int) for policy in itertools.product(range(2), repeat=4)]
        expected = "general"
        if all(connected_components(chain, connection="strong")[0] == 1 for chain in chains):
            expected = "regular" if all(np.linalg.matrix_power(chain, 10).all() for chain in chains) else "ergodic"
        assert analyze(make(edges, rng.random((4, 2)), normalize=True)).classification == expected, seed
        found.add(expected)
    assert len(found) == 3


def test_undecided_where_a_periodic_policy_cannot_be_ruled_out():
    ring = np.roll(np.eye(31), 1, axis=1)
    P = np.stack([ring + np.roll(ring, 1, axis=1), ring + np.roll(ring, 2, axis=1)], axis=1) / 2
    analysis = analyze(make(P, np.ones((31, 2))))
    assert analysis.classification == "undecided" and "ergodic at least" in analysis.classification_reason
