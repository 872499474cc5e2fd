import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from reference import assert_close, optimal_value, random_model


def test_substochastic_on_every_constructor():
    P, g = random_model(1, n=5, m=2)
    P *= np.random.default_rng(0).choice([0, 0.5, 1], (5, 2, 1))
    keywords, flat = {"discount": 0.9, "substochastic": True}, sp.csr_matrix(P.reshape(10, 5))
    np.savez("m.npz", P=P, g=g)
    for mdp in (
        ipi.MDP(flat, costs=g, **keywords),
        ipi.MDP.from_pairs(*np.divmod(np.arange(10), 2), flat, costs=g.ravel(), **keywords),
        ipi.MDP.from_function(5, 2, lambda s, a: (P[s, a][P[s, a] > 0], np.flatnonzero(P[s, a])), g.item, **keywords),
        ipi.load("m.npz", **keywords),
    ):
        solution = ipi.solve(mdp, initial_value=np.ones(5))
        assert_close(solution.value, [*optimal_value(P, g, 0.9), 0])
    assert_close(ipi.solve(ipi.MDP([[[0.5]]], costs=[[[4]]], **keywords)).value, [2 / 0.55, 0])
    with pytest.raises(ipi.ModelError, match="sum to 0,.*unavailable.*substochastic"):
        ipi.MDP(0 * P, costs=g, discount=0.9)
    with pytest.raises(ipi.ModelError, match="sum to 2,(?!.*normalize)"):
        ipi.MDP([[2.0]], costs=[1], **keywords)


def test_advice_is_given_only_where_it_is_right():
    transposed = [np.array([[0.5, 0.3], [0.5, 0.7]])]
    with pytest.raises(ipi.ModelError, match="transposed") as caught:
        ipi.MDP(transposed, costs=[1, 0], discount=0.9)
    assert "normalize" not in str(caught.value)
    with pytest.warns(ipi.InputWarning, match="transposed"):
        ipi.MDP(transposed, costs=[1, 0], discount=0.9, normalize=True)
    with pytest.raises(ipi.ModelError, match="rates"):
        ipi.MDP([[-4, 4], [1, -1]], costs=[1, 0], discount=0.9)
