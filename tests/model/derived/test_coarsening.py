import numpy as np
import scipy.sparse as sp

import ipi_petsc as ipi
from ipi_petsc import gallery
from ipi_petsc.mdp import model_of
from ipi_petsc.model.derived.coarsening import coarsened


def test_a_coarse_pair_is_the_mean_of_its_members_pairs():
    mdp = gallery.tandem(40)
    coarse, aggregate_of = coarsened(model_of(mdp))
    n, m, k = mdp.n_states, mdp.n_actions, coarse.n_states
    assert 2.5 * k <= n and np.array_equal(np.unique(aggregate_of), np.arange(k))
    merge = sp.csr_matrix((np.ones(n), (np.arange(n), aggregate_of)))
    mean = sp.kron(sp.diags(1 / np.bincount(aggregate_of)) @ merge.T, sp.identity(m))
    fine, found = mdp.to_pairs(), coarse.own_pairs()
    assert abs(found.matrix(k) - mean @ fine[2] @ merge).max() < 1e-14
    np.testing.assert_allclose(found.payoffs, mean @ fine[3])


def test_states_without_neighbours_are_not_merged():
    assert coarsened(model_of(ipi.MDP(sp.identity(1000), costs=np.ones(1000), discount=0.9))) is None
