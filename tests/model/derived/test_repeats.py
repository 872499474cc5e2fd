import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from families import shop_by_pairs
from ipi_petsc.mdp import model_of
from ipi_petsc.model.derived.repeats import seem_to_repeat, with_repeats_shared


def rows_as_solved(mdp):
    """The matrix of the distinct rows, and that with a row for each pair."""
    pairs = with_repeats_shared(model_of(mdp).pairs)
    distinct = pairs.rows.matrix.matrix(mdp.n_states)
    return distinct, distinct[pairs.rows.row_numbers(np.arange(pairs.n_pairs))]


def of_rows(columns, chances, chosen, n=1000):
    length = columns.shape[1]
    matrix = sp.csr_matrix((chances.ravel(), columns.ravel(), length * np.arange(len(columns) + 1)), (len(columns), n))
    return ipi.MDP(matrix[chosen], costs=np.ones((n, len(chosen) // n)), discount=0.9)


def test_each_stock_after_ordering_gets_one_row():
    mdp = shop_by_pairs(2000)
    distinct, all_rows = rows_as_solved(mdp)
    assert distinct.shape[0] == 2000 and (all_rows != mdp.to_pairs()["P"]).nnz == 0


@pytest.mark.parametrize("n_variants", [3, 40])
@pytest.mark.parametrize("differing", ["column", "last bit"])
def test_rows_that_differ_only_where_the_hash_does_not_look_stay_apart(differing, n_variants):
    columns, chances = np.tile(3 * np.arange(200), (n_variants, 1)), np.full((n_variants, 200), 1 / 200)
    for variant in range(n_variants):
        place = 13 * (variant % 15) + 1 + variant // 15
        columns[variant, place] += differing == "column"
        chances[variant, place] = np.nextafter(1 / 200, 1) if differing == "last bit" else 1 / 200
    rng = np.random.default_rng(0)
    mdp = of_rows(columns, chances, np.where(rng.random(8000) < 0.1, rng.integers(n_variants, size=8000), 0))
    distinct, all_rows = rows_as_solved(mdp)
    assert n_variants <= distinct.shape[0] < 1000 and (all_rows != mdp.to_pairs()["P"]).nnz == 0


@pytest.mark.parametrize("copies", [1, 3])
def test_a_model_with_few_repeats_stays_as_it_is(copies):
    rng, count = np.random.default_rng(0), 30_000 // copies
    columns, chances = np.tile(np.arange(10), (count, 1)), rng.dirichlet(np.ones(10), count)
    model = model_of(of_rows(columns, chances, np.arange(30_000) % count))
    assert with_repeats_shared(model.pairs) is None and seem_to_repeat(model.pairs) == (copies > 1)
