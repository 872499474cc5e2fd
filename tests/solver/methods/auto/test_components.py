import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from reference import assert_close


def chain_of_blocks(sizes, seed):
    """Random blocks, each of which may leak into those before it."""
    rng, n = np.random.default_rng(seed), sum(sizes)
    stops = np.repeat(np.cumsum(sizes), sizes)
    firsts, states = stops - np.repeat(sizes, sizes), np.repeat(np.arange(n), 2)
    inside = rng.integers(firsts[states, None], stops[states, None], (2 * n, 3))
    columns = np.column_stack([inside, rng.integers(stops[states])])
    P = sp.csr_matrix((rng.dirichlet(np.ones(4), 2 * n).ravel(), columns.ravel(), 4 * np.arange(2 * n + 1)), (2 * n, n))
    return ipi.MDP(P, costs=rng.random((n, 2)), discount=0.999)


@pytest.mark.parametrize("sizes", [[1] * 1500, [1, 2, 7, 30] * 50, [3000, 1, 1, 3000, 5, 2000]])
def test_components_are_solved_in_turn(sizes):
    mdp = chain_of_blocks(sizes, 0)
    solution = ipi.solve(mdp)
    assert solution.history[0].solver == "components" and solution.iterations <= 2
    assert_close(solution.value, ipi.solve(mdp, "ipi").value)
    assert "components" not in {step.solver for step in ipi.solve(mdp, "auto", reuse_pc=True).history}
