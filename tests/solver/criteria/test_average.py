import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc import gallery
from policy_search import METHODS, agree
from slow_questions import cake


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


def test_a_gain_of_0_is_exact_in_a_state_that_leaves_a_dearer_component():
    weights = np.array([[1, 0, 0, 0, 0], [0, 6, 1, 5, 0], [0, 0, 1, 5, 8], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1]])
    after, costs = np.array([[0, 0], [1, 1], [4, 2], [3, 0], [4, 4]]), [[0, 0], [2, 2], [1, 2], [5, 4], [2, 3]]
    solution = ipi.solve(ipi.MDP.from_post_decision(after, weights, costs, normalize=True), criterion="average")
    assert solution.gain_bounds[:, 3].tolist() == [0, 0] and solution.gain[2] == pytest.approx(16 / 13)


@pytest.mark.parametrize("wall", [1e9, 1e12, 1e15, 1e20])
@pytest.mark.parametrize("n", [60, 1000])
def test_the_best_cycle_is_found_behind_any_number_of_walls(wall, n):
    after = np.clip(np.arange(n)[:, None] + [-1, 1], 0, n - 1)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        costs = np.where(rng.random((n, 2)) < 0.5, wall, rng.integers(1, 10, (n, 2)) / 10)
        solution = ipi.solve(
            ipi.MDP(np.eye(n)[after], costs, action_axis=1), "pi" if seed % 2 else "auto", criterion="average"
        )
        assert solution.gain == pytest.approx(min(costs[0, 0], costs[-1, 1], *(costs[:-1, 1] + costs[1:, 0]) / 2))


@pytest.mark.filterwarnings("ignore::ipi_petsc.ConvergenceWarning")
def test_a_stop_at_any_step_keeps_a_bias():
    """Some stops fall between the search for one gain and the solve by end components."""
    mdp = cake(300, 1)[0]
    for steps in range(1, ipi.solve(mdp, criterion="average").iterations + 1):
        for stop in ({"max_iter": steps}, {"callback": lambda step, steps=steps: step.iteration + 1 >= steps}):
            assert np.ptp(ipi.solve(mdp, criterion="average", **stop).value) > 0.5
