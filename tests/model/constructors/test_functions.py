import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from reference import assert_close, changed, optimal_value
from small_model import G, P, value_of


@pytest.mark.parametrize(
    ("transitions", "vectorized"),
    [
        (lambda s, a: (P[s, a], range(6)), False),
        (lambda s, a: [P[s, a].tolist(), list(range(6))], False),
        (lambda s, a: {t: p for t, p in enumerate(P[s, a]) if p}, False),
        (lambda s, a: (P[s, a], np.tile(np.arange(6), (len(s), 1))), True),
        (lambda s, a: sp.coo_matrix(P[s, a]), True),
    ],
)
def test_from_function(transitions, vectorized):
    costs = changed(G, (2, 1), np.inf)

    def only_available(s, a):
        assert np.isfinite(costs[s, a]).all()
        return transitions(s, a)

    mdp = ipi.MDP.from_function(6, 3, only_available, lambda s, a: costs[s, a], 0.9, vectorized=vectorized)
    assert_close(value_of(mdp), optimal_value(P, costs, 0.9))


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (lambda: ([0, 1], [0.5, 0.5]), "come second"),
        (lambda: [(0.5, 0), (0.5, 1)], "must return a tuple"),
        (lambda: ([1.0], [2**40]), "next state 1099511627776 is out of range"),
        (lambda: ([1.0], [-1]), "next state -1 is out of range"),
        (lambda: None, "must return"),
        (lambda: 1 / 0, "raised ZeroDivisionError"),
    ],
)
def test_bad_callbacks(returned, message):
    with pytest.raises(ipi.ModelError, match=f"state 3, action 1: .*{message}"):
        ipi.MDP.from_function(5, 2, lambda s, a: returned() if (s, a) == (3, 1) else {s: 1}, lambda s, a: 1, 0.9)
