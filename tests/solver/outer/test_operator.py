"""What a solve returns, infinite values included, is taken back."""

import numpy as np
import pytest

import ipi_petsc as ipi
from unexpanded_models import FORMS, Plant


@pytest.mark.parametrize("form", [form for form in FORMS if "monotone" not in form])
def test_the_operators_take_infinite_values(form):
    plant = Plant(0)
    mdp, (states, actions, P, costs) = plant.build(form), plant.expansion().to_pairs()
    value = np.random.default_rng(0).random(mdp.n_states)
    value[[1, 6]] = np.inf, -np.inf
    of_pairs = costs + mdp.discount * (P @ np.nan_to_num(value, posinf=0, neginf=0))
    of_pairs = np.where(P @ (value == np.inf) > 0, np.inf, np.where(P @ (value == -np.inf) > 0, -np.inf, of_pairs))
    expected = np.full((mdp.n_states, mdp.n_actions), np.inf)
    expected[states, actions] = of_pairs
    np.testing.assert_allclose(ipi.q_values(mdp, value), expected)
    np.testing.assert_allclose(ipi.bellman(mdp, value), expected.min(axis=1))
    np.testing.assert_allclose(expected[np.arange(mdp.n_states), ipi.greedy_policy(mdp, value)], expected.min(axis=1))


def test_the_stages_of_a_horizon_follow_from_each_other():
    axes = {"state_space": {"soc": 4}, "action_space": {"q": 2}, "discount": 1}
    battery = ipi.MDP.from_shocks(lambda soc, q, _: np.minimum(soc + q, 3), {}, rewards=lambda soc, q, _: -q, **axes)
    stages = ipi.solve(battery, horizon=2, terminal_value=[-np.inf, -np.inf, -np.inf, 0]).stage_values
    assert np.array_equal(ipi.bellman(battery, stages[1]), stages[0])
    assert ipi.bellman_residual(battery, stages[1]).tolist() == [0, -np.inf, 0, 0]


@pytest.mark.parametrize("discount", [0.9, 1, [0.9, 0.8, 0.7]])
def test_a_solution_with_infinite_values_starts_another_solve(discount):
    mdp, question = ipi.MDP([np.eye(3)[[1, 2, 2]]], [1, 0, 0], discount), {"target": [2], "avoid": [1]}
    first = ipi.solve(mdp, checkpoint="run.npz", **question)
    for start in ({"resume": "run.npz"}, {"initial_value": first}):
        assert ipi.solve(mdp, **start, **question).value.tolist() == first.value.tolist() == [np.inf, np.inf, 0]
    assert ipi.evaluate_policy(mdp, first, initial_value=first).value == pytest.approx([1, 0, 0])
    assert ipi.error_bounds(mdp, first)[0] == np.inf
