import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from ipi_petsc.mdp import model_of
from labelled_tables import COSTS, REPAIR, RUN
from reference import assert_close, random_model


def test_the_discount_factor_and_attributes():
    class Scalar:  # as JAX and PyTorch have them
        def __array__(self, dtype=None, copy=None):
            return np.array(0.5, dtype)

    mdp = ipi.MDP([RUN, REPAIR], costs=COSTS, discount=Scalar())
    assert mdp.discount == 0.5
    with pytest.raises(ipi.ModelError, match="expected one number, .3,. for one per state"):
        mdp.with_discount(np.array([0.9, 0.8]))
    with pytest.raises(AttributeError, match="does not change"):
        mdp.costs = 2 * COSTS


def test_lent_arrays_are_used_and_never_written():
    P, g = random_model(3)
    matrix = sp.csr_matrix(P.reshape(36, 12))
    mdp = ipi.MDP(matrix, costs=g, discount=0.9, copy=False)
    assert np.shares_memory(model_of(mdp).rows.matrix.probabilities, matrix.data)
    rounded = sp.csr_matrix(P.reshape(36, 12).round(6))
    before = rounded.data.copy()
    assert_close(ipi.solve(ipi.MDP(rounded, costs=g, discount=0.9, copy=False)).value, ipi.solve(mdp).value, 1e-4)
    assert np.array_equal(rounded.data, before)
