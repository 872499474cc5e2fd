import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from ipi_petsc.mdp import model_of
from ipi_petsc.model.transitions.moves import Moves


@pytest.mark.parametrize("has_units", [False, True])
@pytest.mark.parametrize("lengths", [(3, 3, 3), (1, 4, 90), (4000, 3, 3000)])
def test_the_product_follows_a_policy_whose_rows_grow_and_shrink(lengths, has_units):
    rng, n = np.random.default_rng(0), 1000
    matrices = [
        sp.csr_matrix((np.full(n * k, 1 / k), rng.integers(n, size=n * k), k * np.arange(n + 1)), (n, n))
        for k in lengths
    ]
    pairs = model_of(ipi.MDP(matrices, costs=np.ones((n, 3)), discount=0.9)).pairs
    units = 10.0 ** rng.uniform(-3, 3, n) if has_units else np.ones(n)
    moves, actions = Moves(n, 0.9, pairs.rows.longest, units if has_units else None), np.zeros(n, int)
    x, found = rng.random(n), np.empty(n)
    for share in (0, 0.01, 1, 0.3, 0.01):
        actions = np.where(rng.random(n) < share, rng.integers(3, size=n), actions)
        moves.follow(pairs.rows_of(3 * np.arange(n) + actions))
        moves.subtract_from(x, found)
        moved = 0.9 * (sp.vstack(matrices, "csr")[actions * n + np.arange(n)] @ (units * x)) / units
        np.testing.assert_allclose(found, x - moved, rtol=1e-10, atol=1e-13)
        correction = np.ones(n)
        sums = moves.advance(x, 2.0, correction, found)
        np.testing.assert_allclose([correction, found], [x + 3, moved - 0.2], rtol=1e-10, atol=1e-13)
        np.testing.assert_allclose(sums, [found.sum(), found @ found])
        np.testing.assert_allclose(moves.matrix.continuations(1.0, x), moved, rtol=1e-10)


def test_long_rows_are_not_copied():
    mdp = ipi.gallery.dense(1000, 2)
    ipi.solve(mdp)
    tracemalloc.start()
    solution = ipi.solve(mdp)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.inner_iterations > 0 and peak < mdp.nbytes / 4
