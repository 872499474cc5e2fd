"""Converged means right in every state, at that state's own scale."""

import warnings

import numpy as np
import pytest

import ipi_petsc as ipi
import reference
from corridors import corridor, walled_corridor
from reference import METHODS, Exact, make, spread_model

MAIN_METHODS = ("auto", "pi", "ipi", "vi", "opi")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(36))
def test_every_method_agrees_with_exact_arithmetic(seed):
    P, g = spread_model(seed)
    discount = (0.5, 0.8, 0.0, 0.9, 0.7)[seed % 5]
    exact, mdp = Exact(P, g, discount), make(P, g, discount)
    for settings in METHODS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            solution = ipi.solve(mdp, **settings)
        if solution.converged:
            exact.check(solution)
        else:  # these have no guarantee, and say when they stall
            assert settings.get("ksp_type") in ("mr", "sd") or (settings["method"], settings["shift"]) == ("opi", True)
            assert caught[0].category is ipi.ConvergenceWarning


@pytest.mark.parametrize("method", MAIN_METHODS)
@pytest.mark.parametrize("penalty", [1e10, 1e20])
def test_free_cells_beside_walls(method, penalty):
    solution = ipi.solve(walled_corridor(penalty), method)
    np.testing.assert_allclose(solution.value[:4], -(0.9 ** np.array([3, 2, 1, 0])) / 0.19, rtol=1e-8)
    assert solution.policy[:4].tolist() == [1, 1, 1, 0]


@pytest.mark.parametrize("method", MAIN_METHODS)
def test_a_reward_400_steps_away(method):
    solution = ipi.solve(ipi.MDP(corridor(400), rewards=np.arange(400) == 399, discount=0.9), method)
    np.testing.assert_allclose(solution.value, 10 * 0.9 ** np.arange(399, -1, -1), rtol=1e-8)
    assert (solution.policy == 1).all()


@pytest.mark.parametrize("method", MAIN_METHODS)
def test_utilities_over_many_powers_of_ten(method):
    capital = np.linspace(1e-6, 3, 30)
    consumption = capital[:, None] ** 0.6 - capital
    rewards, value = np.where(consumption > 0, -(np.abs(consumption) ** -4) / 4, -np.inf), np.zeros(30)
    for _ in range(2000):
        value = (rewards + 0.95 * value).max(axis=1)
    mdp = ipi.MDP(np.broadcast_to(np.eye(30), (30, 30, 30)), rewards=rewards, discount=0.95, action_axis=1)
    solution = ipi.solve(mdp, method)
    np.testing.assert_allclose(solution.value, value, rtol=1e-8)
    assert np.array_equal(solution.policy, (rewards + 0.95 * value).argmax(axis=1))


@pytest.mark.parametrize("method", MAIN_METHODS)
def test_a_tiny_gain_is_not_hidden_by_what_is_left_in_a_free_state(method):
    P = np.eye(3)[[[0, 1], [1, 1], [2, 2]]]
    solution = ipi.solve(make(P, [[0, -1e-25], [0, 0], [1, 1]]), method, initial_value=[-1, 0, 0])
    assert solution.value[0] == pytest.approx(-1e-25, rel=1e-8, abs=0) and solution.value[1] == 0


def test_value_iteration_round_a_periodic_chain():
    """Its two interleaved sequences come to rest a rounding apart, over 1 - γ."""
    P, g = np.eye(2)[[[1], [0]]], np.array([[1.1], [-0.7]])
    Exact(P, g, 0.999).check(ipi.solve(make(P, g, 0.999), "vi", rtol=1e-12), 1e-9)


def test_an_evaluation_beside_a_penalty():
    mdp = ipi.MDP([np.array([[1.0, 0], [1, 0]])], costs=[1, 1e12], discount=0.9)
    np.testing.assert_allclose(ipi.evaluate_policy(mdp, [0, 0]).value, [10, 1e12 + 9], rtol=1e-9)
    with pytest.warns(ipi.ConvergenceWarning, match="max_iter"):
        assert not ipi.evaluate_policy(mdp, [0, 0], ksp_type="richardson", max_inner_iter=20).converged


def test_either_tolerance_will_do():
    P, g = reference.random_model(0)

    def steps(**tolerances):
        return ipi.solve(make(P, g), "vi", **tolerances).iterations

    assert steps() == steps(rtol=1e-10) > steps(rtol=1e-4) == steps(rtol=1e-4, atol=1e-12)
    assert steps(atol=1e-2) == steps(atol=1e-2, rtol=1e-10) == steps(atol=1e-2, rtol=0) < steps(rtol=1e-4)
    rough = ipi.solve(make(P, g), "vi", rtol=1e-4)
    assert (Exact(P, g, 0.9).errors(rough.value) <= 1e-3 * Exact(P, g, 0.9).scales).all()
    with pytest.warns(ipi.ConvergenceWarning, match="double precision"):
        assert ipi.solve(make(P, g), rtol=1e-20).status == "precision"
