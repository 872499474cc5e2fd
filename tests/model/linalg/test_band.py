import functools

import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from ipi_petsc.model.linalg import band, kronecker
from ipi_petsc.model.linalg.csr import Csr
from reference import assert_close


def walk(n_rows, n_columns):
    """Each row reaches two neighbouring columns."""
    first = np.arange(n_rows) * (n_columns - 1) // n_rows
    return sp.csr_matrix(0.3 * np.eye(n_columns)[first] + 0.7 * np.eye(n_columns)[first + 1])


@pytest.mark.parametrize("seed", range(24))
def test_a_band_gives_its_rows_of_the_product_from_only_the_columns_that_it_names(seed, monkeypatch):
    monkeypatch.setattr(band, "_LEAST_COLUMNS", 0)
    if seed % 2:
        monkeypatch.setattr(kronecker, "_SMALL_TABLE", 0)
    random = np.random.default_rng(seed)
    matrices = [sp.identity(12) if seed % 3 == 0 else walk(60, 12), walk(5, 3), sp.identity(4)]
    factors = [kronecker.Factor(*m.shape, None if m.format == "dia" else Csr.of_matrix(m).unsigned()) for m in matrices]
    states = np.arange(144, dtype=np.int32).reshape(12, 4, 3).transpose(0, 2, 1).ravel() if seed % 4 > 1 else None
    whole, value = kronecker.Kronecker(factors, states), random.random(144)
    rows = random.integers(whole.n_rows // 4, size=30) + random.integers(3 * whole.n_rows // 4)
    expected = 0.9 * functools.reduce(sp.kron, matrices).toarray()[rows] @ (value if states is None else value[states])

    part = band.band_for(whole, rows)
    assert len(part.columns_read) <= 72 and part.work(30) < whole.work(30)
    value[~np.isin(np.arange(144), part.columns_read)] = np.nan
    table, lines = part.continuations(0.9, value)(rows)
    assert_close(table[lines], expected)
    assert_close(part.continuations_by_row(0.9, value)(rows), expected)


@pytest.mark.parametrize("store", [True, False])
def test_a_level_that_moves_slowly_beside_a_chain(store):
    """On several ranks, each has a band of the levels."""
    chain = np.random.default_rng(0).dirichlet(np.ones(40), 40)
    mdp = ipi.MDP.from_shocks(
        lambda s, move, price: (np.clip(s.level + move, 0, 499), price),
        {"price": (range(40), lambda s, move: chain[s.price])},
        lambda s, move, _: move * (s.price - 20) / 10 + abs(s.level - 300) / 50,
        0.8,
        state_space={"level": 500, "price": 40},
        action_space={"move": [-3, 0, 2]},
        store=store,
    )
    level, price, move = np.ix_(range(500), range(40), [-3, 0, 2])
    costs, after = move * (price - 20) / 10 + abs(level - 300) / 50, np.clip(level + move, 0, 499)
    best = mixed = np.zeros((500, 40))
    for _ in range(130):
        best = (costs + 0.8 * (best @ chain.T)[after, price]).min(axis=2)
        mixed = (costs + 0.8 * (mixed @ chain.T)[after, price]).mean(axis=2)
    assert "factored" in repr(mdp)
    assert_close(ipi.solve(mdp).value, best.ravel(), 1e-6)
    assert_close(ipi.evaluate_policy(mdp, np.full((20_000, 3), 1 / 3)).value, mixed.ravel(), 1e-6)
