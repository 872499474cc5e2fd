from contextlib import closing

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import ipi_petsc as ipi
from ipi_petsc import gallery
from ipi_petsc.mdp import model_of
from ipi_petsc.solver.linear.system import PolicySystem
from ipi_petsc.solver.linear.threshold_ilu import ThresholdIlu


def preconditioned(mdp, order, threshold, room):
    """What the factors of the first action's matrix found, and the relative error of their solution."""
    model, n = model_of(mdp), mdp.n_states
    chain, costs = ipi.policy_chain(mdp, np.zeros(n, int))
    exact = spsolve(sp.csc_matrix(sp.identity(n) - mdp.discount * chain), costs)
    with closing(PolicySystem(model)) as system:
        system.assemble(model.pairs.first_pairs())
        factors, b, x = ThresholdIlu(system), system.new_vector(), system.new_vector()
        found = factors.compute(order, threshold, room)
        b.array[:] = costs
        factors.apply(None, b, x)
        return found, np.abs(x.array / exact - 1).max()


@pytest.mark.parametrize("is_shuffled", [False, True])
@pytest.mark.parametrize(("discount", "error"), [(0.99, 1e-5), (1 - 1e-7, 1e-7)])  # in single and double precision
def test_without_a_threshold_the_factors_are_complete(is_shuffled, discount, error):
    mdp = gallery.tandem(32, discount=discount)
    order = np.random.default_rng(0).permutation(mdp.n_states).astype(np.int32) if is_shuffled else None
    found, wrong_by = preconditioned(mdp, order, 1e-300, 1e7)
    assert found.is_complete and not found.was_short_of_room and wrong_by < error


def test_a_finer_threshold_buys_accuracy_with_entries_within_the_room():
    mdp = gallery.tandem(40, discount=0.99)
    (rough, rough_error), (fine, fine_error) = (preconditioned(mdp, None, bar, 1e7) for bar in (0.03, 1e-5))
    assert rough.entries < fine.entries and fine_error < rough_error / 10 and not rough.is_complete
    cramped, error = preconditioned(mdp, None, 1e-5, rough.entries)
    assert cramped.was_short_of_room and cramped.entries <= rough.entries and np.isfinite(error)
