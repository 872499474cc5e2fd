import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from labelled_tables import COSTS, REPAIR, RUN, check
from reference import assert_close, optimal_value, random_model
from small_model import FLAT, VALUE, G, P, value_of


def test_a_list_of_vectors():
    P, g = random_model(2, n=3, m=3)
    matrices, by_action = list(P.transpose(1, 0, 2)), list(g.T)
    with pytest.raises(ipi.ModelError, match="ambiguous.*action_axis"):
        ipi.MDP(matrices, costs=by_action, discount=0.9)
    for mdp in (ipi.MDP(matrices, by_action, 0.9, action_axis=0), ipi.MDP(P, list(g), 0.9, action_axis=1)):
        assert_close(ipi.solve(mdp).value, optimal_value(P, g, 0.9))
    check(ipi.MDP([RUN, REPAIR], costs=list(COSTS.T), discount=0.9))


def test_forms_of_the_costs():
    per_transition = np.random.default_rng(0).normal(size=P.shape)
    expected = optimal_value(P, (P * per_transition).sum(axis=2), 0.9)
    per_transition[P == 0] = np.nan  # never met
    sparse = np.nan_to_num(per_transition)
    for costs in (
        per_transition,
        per_transition.transpose(0, 2, 1),
        per_transition.reshape(18, 6),
        sp.coo_matrix(sparse.reshape(18, 6)),
        [sp.csr_matrix(sparse[:, a]) for a in range(3)],
    ):
        assert_close(value_of(ipi.MDP(FLAT, costs=costs, discount=0.9)), expected)
    for costs in (G.ravel(), G.tolist(), sp.csr_matrix(G), np.asfortranarray(G)):
        assert_close(value_of(ipi.MDP(P, costs=costs, discount=0.9)), VALUE)
    assert_close(value_of(ipi.MDP(P, costs=G[:, 0], discount=0.9)), optimal_value(P, G[:, [0, 0, 0]], 0.9))
