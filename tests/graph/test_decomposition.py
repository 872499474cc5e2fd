"""The radii are a proof: whatever V and policy they are given, they are refused or hold V*."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from ipi_petsc.graph.decomposition import Decomposer, radii_by_components
from ipi_petsc.model.linalg.csr import starts_of
from ipi_petsc.model.storage.store import PairList
from ipi_petsc.model.transitions.own_rows import OwnRows
from reference import rational_value


def ending_model(seed, n=7, m=2):
    """Every policy ends, in state 0. The chances are exact in binary, as the rational answer assumes."""
    rng = np.random.default_rng(seed)
    P = np.zeros((n, m, n))
    for state, action in np.ndindex(n, m):
        reach = min(state + rng.integers(1, 4), n)
        np.add.at(P[state, action], [rng.integers(max(state, 1)), *rng.integers(reach, size=2)], [0.125, 0.375, 0.5])
    g = rng.uniform(-(seed % 2), 1, (n, m)) * 10.0 ** rng.integers(-3, 4, (n, 1))
    P[0], g[0] = 0, 0
    return P, g


def stored(P, g):
    n, m = g.shape
    chain = PairList.of_chain(g.ravel(), sp.csr_matrix(P.reshape(n * m, n)))
    return PairList(
        starts_of(np.full(n, m)),
        np.tile(np.arange(m, dtype=np.int32), n),
        chain.costs,
        OwnRows.of(chain.rows.matrix, 3),
    )


@pytest.mark.parametrize("noise", [0, 1e-13, 1e-6, 0.3])
def test_radii_hold_the_exact_value_and_are_tight_for_a_right_one(noise):
    n_proved = 0
    for seed in range(60):
        P, g = ending_model(seed)
        exact, rows, rng = rational_value(P, g, 1), stored(P, g), np.random.default_rng(seed)
        value = np.array(exact, float) * (1 + noise * rng.normal(size=len(g)))
        policy = 2 * np.arange(len(g)) + (g + P @ value).argmin(axis=1)
        radii = radii_by_components(rows, Decomposer().components(rows, len(g)), value, policy, 1e-12 + 10 * noise)
        if radii is not None:
            n_proved += 1
            assert all(abs(Fraction(v) - x) <= Fraction(r) for v, x, r in zip(value, exact, radii, strict=True))
            assert noise or radii.max() <= 1e-10 * np.abs(value).max()
    assert n_proved >= 30


def test_a_worse_policy_and_its_own_value_get_no_small_radii():
    for seed in range(60):
        P, g = ending_model(seed)
        exact, rows = np.array(rational_value(P, g, 1), float), stored(P, g)
        value = np.linalg.solve(np.eye(len(g)) - P[:, 0], g[:, 0])
        radii = radii_by_components(rows, Decomposer().components(rows, len(g)), value, 2 * np.arange(len(g)), 1e-12)
        assert radii is None or (np.abs(value - exact) <= radii + 1e-15 * np.abs(exact)).all()
