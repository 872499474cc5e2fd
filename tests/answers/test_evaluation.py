import numpy as np
import pytest
import scipy.sparse as sp

import families
import ipi_petsc as ipi


@pytest.mark.parametrize("n", [90, 10_000])
def test_what_can_be_solved_can_be_evaluated(n):
    mdp, policy = families.engine(n, 0.9999), 1 * (np.arange(n) > 0.7 * n)
    matrix, costs = ipi.policy_chain(mdp, policy)
    evaluation = ipi.evaluate_policy(mdp, policy, keep_iterates=True)
    np.testing.assert_allclose(
        evaluation.value, sp.linalg.spsolve(sp.csc_matrix(sp.eye(n) - 0.9999 * matrix), costs), 1e-8
    )
    first, last = evaluation.history[0], evaluation.history[-1]
    assert (first.iteration, first.residual, first.residual_2) == (0, costs.max(), pytest.approx(np.linalg.norm(costs)))
    assert last.iteration == evaluation.iterations and np.array_equal(last.value, evaluation.value)
