import numpy as np
import pytest

import ipi_petsc as ipi
from families import walk
from ipi_petsc import gallery
from long_processes import assert_proved, birth_death
from policy_search import agree
from reference import make, random_model


@pytest.mark.parametrize(("n", "horizon", "discount"), [(1000, 30, 1), (100_000, 5, 0.99)])
def test_a_horizon_and_a_discount(n, horizon, discount):
    mdp, down, up, costs = birth_death(n, "random")
    mdp, matrices = mdp.with_discount(discount), [walk(*chances) for chances in zip(down.T, up.T, strict=True)]
    value, solution = np.zeros(n), ipi.solve(mdp, horizon=horizon)
    for _ in range(horizon):
        value = np.min([paid + discount * (P @ value) for P, paid in zip(matrices, costs.T, strict=True)], axis=0)
    assert_proved(solution, value)
    np.testing.assert_allclose(ipi.evaluate_policy(mdp, solution, horizon=horizon).value, value, 1e-12)
    with pytest.raises(ipi.OptionError, match="too few"):
        ipi.evaluate_policy(mdp, solution, horizon=horizon + 1)


@pytest.mark.parametrize("discount", [0, 0.7, 1])
def test_backward_induction(discount):
    P, g = random_model(0)
    terminal = np.arange(12.0)
    solution = ipi.solve(ipi.MDP(P, rewards=g, discount=discount), horizon=5, terminal_value=terminal)
    assert solution.stage_values.shape == (6, 12) and np.array_equal(solution.stage_values[5], terminal)
    for stage in range(5):
        q = g + discount * P @ solution.stage_values[stage + 1]
        agree(solution.stage_values[stage], q.max(axis=1))
        assert np.array_equal(solution.stage_policies[stage], q.argmax(axis=1))
    first = ipi.solve(ipi.MDP(P, rewards=g, discount=discount), horizon=5, terminal_value=terminal, keep_stages=False)
    assert first.stage_values is None and np.array_equal(first.value, solution.stage_values[0])
    assert np.array_equal(first.policy, solution.stage_policies[0]) and 0 < first.error_bound < 1e-12


def test_a_horizon_with_a_target_or_a_forbidden_end():
    walk = make(np.array([[[0.5, 0.5], [1, 0]], [[1, 0], [1, 0]]]), [[1, 0.8], [9, 9]], 1)
    assert ipi.solve(walk, criterion="max_reach", target=1, horizon=3).value.tolist() == [0.875, 1]
    assert ipi.solve(walk, target=[1], horizon=3).value.tolist() == [1.7, 0]
    assert ipi.solve(walk, horizon=1, terminal_value=[0, np.inf]).value.tolist() == [0.8, 9]
    with pytest.raises(ipi.OptionError, match="would need .* GiB"):
        ipi.solve(gallery.forest(10_000), horizon=10**8)
