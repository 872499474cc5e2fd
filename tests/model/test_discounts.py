"""A discount factor for each state or pair."""

import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from reference import assert_close
from timed_models import policy_iteration

N = 1000
_RANDOM = np.random.default_rng(0)
WEAR = sp.csr_matrix(sp.diags([np.append(np.full(N - 1, 0.3), 1), np.full(N - 1, 0.7)], [0, 1]))
AFTER = np.column_stack([np.arange(N), np.arange(N) // 2, np.zeros(N, int)])  # run, mend, replace
P = [WEAR[rows] for rows in AFTER.T]
COSTS = np.sqrt(AFTER) + np.array([0, 30, 70]) + _RANDOM.random((N, 3))
BY_PAIR, BY_STATE = _RANDOM.choice([0.9, 0.99, 0.999], (N, 3)), np.linspace(0.999, 0.5, N)


def weights(discounts):
    table = np.broadcast_to(np.reshape(discounts, (len(discounts), -1)), (N, 3))
    return [sp.diags(table[:, a]) @ P[a] for a in range(3)]


def _reloaded(discounts):
    ipi.MDP(P, costs=COSTS, discount=discounts).save("m.npz")
    return ipi.load("m.npz")


FORMS = {
    "arrays": lambda discounts: ipi.MDP(P, costs=COSTS, discount=discounts),
    "pairs": lambda discounts: ipi.MDP.from_pairs(**FORMS["arrays"](discounts).to_pairs()),
    "shared": lambda discounts: ipi.MDP.from_post_decision(AFTER, WEAR, COSTS, discounts),
    "on demand": lambda discounts: ipi.MDP.from_post_decision(AFTER, ipi.kron(WEAR), COSTS, discounts, store=False),
    "later": lambda discounts: ipi.MDP(P, costs=0 * COSTS, discount=0.5).with_discount(discounts).with_costs(COSTS),
    "file": _reloaded,
}
DISCOUNTS = {"pair": BY_PAIR, "state": BY_STATE, "action": [[0.99, 1, 0]], "up to 1": BY_PAIR.round(2) - [0, 0.1, 0.1]}
DISCOUNTS["up to 1"][-1] = 0.9  # so that every policy's total is finite


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", DISCOUNTS)
def test_the_value_is_that_of_a_textbook_loop(form, kind):
    discounts = np.array(DISCOUNTS[kind])
    solution = ipi.solve(FORMS[form](discounts))
    assert solution.value.shape == solution.policy.shape == (N,) and solution.discount == discounts.max()
    assert_close(solution.value, policy_iteration(weights(discounts), COSTS))


@pytest.mark.parametrize("form", ["arrays", "on demand"])
def test_every_use_sees_the_users_states(form):
    mdp, each, sizes = FORMS[form](BY_PAIR), weights(BY_PAIR), set()

    def q_values(value):
        return COSTS + np.column_stack([matrix @ value for matrix in each])

    solution = ipi.solve(mdp, "ipi", initial_value=np.ones(N), callback=lambda step: sizes.add(len(step.policy)))
    assert sizes == {N} and np.array_equal(mdp.discount, BY_PAIR)
    assert_close(ipi.q_values(mdp, BY_STATE), q_values(BY_STATE))
    assert (ipi.error_bounds(mdp, solution.value + 1) >= 0.999).all()
    ordered = np.sort(q_values(solution.value))
    assert np.allclose(solution.to_frame(runner_up=True).loss, ordered[:, 1] - ordered[:, 0], atol=1e-6)
    at_random = policy_iteration([sum(each) / 3], COSTS.mean(axis=1, keepdims=True))
    assert_close(ipi.evaluate_policy(mdp, np.full((N, 3), 1 / 3)).value, at_random)
    stages = ipi.solve(mdp, horizon=2, terminal_value=50)
    assert_close(stages.value, q_values(q_values(np.full(N, 50)).min(axis=1)).min(axis=1))
    assert_close(ipi.evaluate_policy(mdp, stages, horizon=2, terminal_value=50).value, stages.value)
    ipi.solve(mdp, checkpoint="c.npz")
    assert ipi.solve(mdp, resume="c.npz", atol=1e-6).iterations == 0
    with pytest.warns(ipi.InputWarning, match="ignores the model's discount factors"):
        assert_close(*(ipi.solve(model, criterion="average").gain for model in (mdp, mdp.with_discount(0.5))))
    assert ipi.simulate(mdp, solution, start=0, steps=999, seed=0).states.max() < N


@pytest.mark.parametrize("greatest", [0.99, 1])
def test_a_target(greatest):
    discounts = BY_PAIR / 0.999 * greatest
    discounts[:, 1:] *= 0.99
    going = sp.diags(1.0 * (np.arange(N) < 900))
    expected = policy_iteration([going @ matrix for matrix in weights(discounts)], going @ COSTS)
    assert_close(ipi.solve(FORMS["arrays"](discounts), target=range(900, N)).value, expected)


def test_discounting_is_not_the_models_own_end():
    safe, risky = np.array([[1.0, 0], [0, 1]]), np.array([[0, 0.5], [0, 1]])
    mdp = ipi.MDP([safe, risky], costs=[[1, 0], [0, 0]], discount=[[0.5, 0.9]] * 2, substochastic=True)
    assert_close(ipi.solve(mdp).value, [0, 0, 0])
    assert np.allclose(ipi.solve(mdp, target=[1], avoid="ended").value, [2, 0, np.inf])


@pytest.mark.parametrize(
    ("discount", "message"),
    [
        (np.ones(5), r"discount has shape \(5,\): expected one number, \(1000,\) for one per state"),
        (np.where(AFTER == 7, np.nan, 0.5), r"discount\[7, 0\] is nan, and must be a finite number"),
        (["a"] * N, "an array of numbers"),
        ([[0.5], [0.5, 0.5]], "an array of numbers"),
    ],
)
def test_bad_discounts_are_refused(discount, message):
    with pytest.raises(ipi.ModelError, match=message):
        FORMS["arrays"](discount)
    with pytest.raises(ipi.ModelError, match="discount"):
        ipi.MDP.from_pairs([0, 1], [0, 0], np.eye(2), [1, 2], discount)
