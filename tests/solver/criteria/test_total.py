import warnings

import gymnasium
import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc import gallery
from policy_search import METHODS, agree
from reference import make, optimal_value, random_model


def test_a_discounted_total_until_a_target():
    P, g = random_model(1)
    solution = ipi.solve(make(P, g), target=[3, 7], pc_type="shift")
    P[[3, 7]], g[[3, 7]] = np.eye(12)[[3, 7], None], 0
    agree(solution.value, optimal_value(P, g, 0.9))


def test_gymnasium_without_discount():
    lake = ipi.MDP.from_gymnasium(gymnasium.make("FrozenLake-v1"), 1)
    solution = ipi.solve(lake)
    assert solution.value[0] == pytest.approx(14 / 17, rel=1e-12)
    agree(ipi.evaluate_policy(lake, solution.policy).value, solution.value)
    assert (
        np.abs(solution.value - 0.5) <= (bounds := ipi.error_bounds(lake, np.full(17, 0.5)))
    ).all() and bounds.max() < 0.6
    cliff = next(name for name in sorted(gymnasium.registry) if name.startswith("CliffWalking-"))
    for settings in METHODS:
        assert ipi.solve(ipi.MDP.from_gymnasium(gymnasium.make(cliff), 1), **settings).value[36] == pytest.approx(-13)


def test_a_large_maze_on_petsc():
    maze, goal = gallery.grid(120, walls=0.25, discount=1), 120**2 - 1
    exact = ipi.solve(maze, "pi", target=goal)
    assert np.isinf(exact.value).any()
    for settings in ({}, {"ksp_type": "bcgs", "pc_type": "ilu", "alpha": 1e-3}):
        agree(ipi.solve(maze, target=goal, **settings).value, exact.value)
    agree(ipi.solve(maze).value, exact.value)


def test_a_greatest_total_warns_where_rmax_differs():
    stay_or_go = np.array([[[1, 0], [0, 1]], [[0, 1], [0, 1]]])
    with pytest.warns(ipi.InputWarning, match=r"miss the target from state 0 \(1 such in all\).*Rmax is \+inf"):
        assert ipi.solve(ipi.MDP(stay_or_go, rewards=[[0, 3], [0, 0]], action_axis=1), target=[1]).value[0] == 3
    with pytest.warns(ipi.InputWarning, match="Rmax"):
        assert ipi.solve(ipi.MDP(np.eye(2), rewards=[1, 0]), target=[1]).value[0] == -np.inf
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert ipi.solve(ipi.MDP(stay_or_go, rewards=[[1, 3], [0, 0]], action_axis=1), target=[1]).value[0] == np.inf
        assert ipi.solve(ipi.MDP([[0.5, 0.5], [0, 1]], rewards=[1, 0]), target=[1]).value[0] == 2
