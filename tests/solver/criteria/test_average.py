import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc import gallery
from policy_search import METHODS, agree


def two_arms(n):
    """Haddad and Monmege's chain, whose probability is 0.7 however long its arms."""
    P = np.zeros((2 * n + 1, 2 * n + 1))
    P[n, [n - 1, n + 1]], P[0, 0], P[-1, -1] = (0.7, 0.3), 1, 1
    for s in (*range(1, n), *range(n + 1, 2 * n)):
        P[s, [n, s - 1 if s < n else s + 1]] = 0.5
    return ipi.MDP(P, costs=np.zeros(2 * n + 1), discount=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ipi_petsc.ConvergenceWarning")
@pytest.mark.parametrize("n", [5, 20, 40, 100])
def test_a_stiff_chain_is_settled_or_said_not_to_be(n):
    for settings in (*METHODS[:4], {"method": "vi", "max_iter": 3000}):
        solution = ipi.solve(two_arms(n), criterion="max_reach", target=0, **settings)
        assert abs(solution.value[n] - 0.7) <= min(solution.error_bound, 1e-7 if solution.converged else 1)
    solution = ipi.solve(two_arms(n), criterion="min_reach", target=0)
    assert solution.converged and solution.value[n] == pytest.approx(0.7, rel=1e-9)


@pytest.mark.parametrize("model", [lambda: gallery.tandem(40), lambda: gallery.garnet(3000), lambda: gallery.grid(40)])
def test_the_gain_is_the_limit_of_discounted_values(model):
    mdp = model()
    solution = ipi.solve(mdp, criterion="average")
    np.testing.assert_allclose(solution.gain, 1e-10 * ipi.solve(mdp.with_discount(1 - 1e-10)).value, 1e-5, 1e-6)
    agree(ipi.evaluate_policy(mdp, solution.policy, criterion="average", pc_type="ilu").gain + 1, solution.gain + 1)
