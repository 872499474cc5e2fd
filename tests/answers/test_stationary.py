import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from ipi_petsc import gallery
from named_model import chain
from reference import assert_close


@pytest.mark.parametrize("seed", range(30))
def test_stationary_distributions_against_powers_of_the_lazy_chain(seed):
    rng = np.random.default_rng(seed)
    matrix = np.zeros((12, 12))
    for state in range(12):
        np.add.at(matrix[state], rng.integers(12, size=(k := 1 + (rng.random() < 0.3))), rng.dirichlet(np.ones(k)))
    limit, start = (np.eye(12) + matrix) / 2, rng.dirichlet(np.ones(12))
    for _ in range(50):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    mdp, policy = chain(matrix), np.zeros(12, int)
    assert np.abs(ipi.stationary_distribution(mdp, policy, start) - start @ limit).max() < 1e-10
    if np.ptp(limit, axis=0).max() > 1e-6:
        with pytest.raises(ipi.OptionError, match="recurrent classes.*give start"):
            ipi.stationary_distribution(mdp, policy)
    else:
        assert np.abs(ipi.stationary_distribution(mdp, policy) - limit[0]).max() < 1e-10


@pytest.mark.parametrize(("n", "up"), [(50, 0.5), (5000, 0.3), (5000, 0.7), (3000, 0.499)])
def test_a_queue_has_a_geometric_distribution(n, up):
    matrix = sp.diags([1 - up, [1 - up, *[0] * (n - 2), up], up], [-1, 0, 1], (n, n))
    logs = np.arange(n) * np.log(up / (1 - up))
    expected = np.exp(logs - logs.max())
    assert np.abs(ipi.stationary_distribution(chain(matrix), np.zeros(n, int)) - expected / expected.sum()).sum() < 1e-9


@pytest.mark.parametrize("build", [lambda: gallery.garnet(20_000), lambda: gallery.tandem(80)])
def test_large_distributions_give_the_gain(build):
    mdp = build()
    solution = ipi.solve(mdp, criterion="average")
    assert ipi.stationary_distribution(mdp, solution) @ ipi.policy_chain(mdp, solution)[1] == pytest.approx(
        solution.gain[0]
    )


def test_weak_links_keep_their_digits():
    e = 1e-15
    matrix = [[0.3, 0.7, 0, 0], [0.6, 0.4 - e, e, 0], [0, 0, 0.3, 0.7], [3 * e, 0, 0.6, 0.4 - 3 * e]]
    assert_close(ipi.stationary_distribution(chain(matrix), [0] * 4), np.array([18, 21, 6, 7]) / 52)
    assert_close(ipi.stationary_distribution(chain([[1 - e, e], [3 * e, 1 - 3 * e]]), [0, 0]), [0.75, 0.25])
