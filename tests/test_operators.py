import numpy as np
import pytest

import ipi_petsc as ipi
import reference
from reference import assert_close, make, random_model


def test_building_blocks():
    P, g = random_model(5)
    g[2, 0] = np.inf
    value, mdp = np.linspace(-1, 2, len(g)), ipi.MDP(P, rewards=-g, discount=0.9)
    q = -g + 0.9 * P @ value
    np.testing.assert_allclose(ipi.q_values(mdp, value), q)
    np.testing.assert_allclose(ipi.bellman(mdp, value), q.max(axis=1))
    np.testing.assert_allclose(ipi.bellman_residual(mdp, value), value - q.max(axis=1))
    policy = ipi.greedy_policy(mdp, value)
    assert np.array_equal(policy, q.argmax(axis=1))
    chain, rewards = ipi.policy_chain(mdp, policy)
    A, b = reference.system(P, -g, 0.9, policy)
    np.testing.assert_allclose(np.eye(len(g)) - 0.9 * chain.toarray(), A)
    assert np.array_equal(rewards, b)
    assert_close(ipi.evaluate_policy(mdp, policy).value, np.linalg.solve(A, b))
    with pytest.raises(ipi.ModelError, match="state 2, action 0: the policy's action is not available"):
        ipi.evaluate_policy(mdp, np.zeros(len(g), int))


def test_greedy_step_keeps_the_current_action_on_a_tie():
    P, g = random_model(6, n=40, m=1, density=0.9)
    mdp = make(np.repeat(P, 4, axis=1), np.repeat(g, 4, axis=1))
    current = np.arange(40) % 4
    assert np.array_equal(ipi.greedy_policy(mdp, np.arange(40.0), current), current)
    assert not any(record.policy_changes for record in ipi.solve(mdp, "ipi", skipping=True).history)
