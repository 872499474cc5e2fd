import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import binom

import families
import ipi_petsc as ipi
from families import walk
from long_processes import assert_gain


def long_run(matrix, start=None):
    return ipi.stationary_distribution(
        ipi.MDP([matrix], np.ones(matrix.shape[0]), 1), np.zeros(matrix.shape[0], int), start
    )


def test_an_urn():
    down = np.arange(100_001) / 100_000
    assert np.abs(long_run(walk(down)) - binom.pmf(np.arange(100_001), 100_000, 0.5)).sum() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("side", "depth"), [(40, 0.0), (40, 3000.0), (150, 30.0), (150, 3000.0)])
def test_wells_in_a_plane(side, depth):
    """Metropolis's chain, whose shares are those of its energy. The deepest ridges are below the least double."""
    x, y = np.divmod(np.arange(side**2), side)
    energy = depth * (np.cos(4 * np.pi * x / side) + np.cos(4 * np.pi * y / side)) / 4 + (x + 2 * y) / side
    moves = families.neighbours(side)
    chances = np.exp(np.minimum(energy[:, None] - energy[moves], 0)) / 4
    matrix = sp.csr_matrix((chances.ravel(), moves.ravel(), 4 * np.arange(side**2 + 1)))
    matrix, expected = matrix + sp.diags(1 - chances.sum(axis=1)), np.exp(energy.min() - energy)
    assert np.abs(long_run(matrix) - expected / expected.sum()).sum() < 1e-7
    gain = ipi.solve(ipi.MDP([matrix], x + 1.0, 1), criterion="average")
    assert_gain(gain, *[expected @ (x + 1) / expected.sum()] * 2)


@pytest.mark.parametrize("link", [0.1, 1e-30])
def test_a_chain_too_large_to_eliminate_is_right_or_warns(link, monkeypatch):
    monkeypatch.setattr("ipi_petsc.solver.linear.stiff._MOST_WORK", 1e7)
    n, rng = 10_000, np.random.default_rng(0)
    mixing = sum(sp.identity(n, format="csr")[rng.permutation(n)] for _ in range(4)) / 4
    matrix = sp.bmat(
        [[(1 - link) * mixing, link * sp.identity(n)], [3 * link * sp.identity(n), (1 - 3 * link) * mixing]]
    )
    if link > 1e-16:
        assert np.abs(long_run(matrix) - np.repeat([0.75, 0.25], n) / n).sum() < 1e-6
    else:
        with pytest.warns(ipi.ConvergenceWarning, match="weakly linked"):
            assert long_run(matrix).sum() == pytest.approx(1)
