import sys

import numpy as np
import pytest

import ipi_petsc as ipi
from commands import ROOT, run
from families import shuffled
from reference import assert_close, optimal_value_by_lu
from slow_questions import admission, gambler, stopping


@pytest.mark.parametrize("n", [3000, 10_000, pytest.param(100_000, marks=pytest.mark.slow)])
def test_stopping_a_walk_takes_steps_like_the_logarithm_of_its_length(n):
    mdp, value = stopping(n)
    total, average = ipi.solve(mdp), ipi.solve(mdp, criterion="average")
    assert total.iterations <= 3 * np.log2(n) and average.iterations <= 6 * np.log2(n)
    assert_close(total.value, value)
    assert np.abs(total.value - value).max() <= total.error_bound + 1e-14
    assert any("leap" in step.note for step in total.history) and not average.gain.any()


def test_neighbours_come_from_the_moves_and_not_from_the_numbering():
    mdp, value = stopping(5000)
    solution = ipi.solve(shuffled(mdp.with_costs(-mdp.to_pairs()[3])))
    assert solution.iterations <= 50
    assert_close(np.sort(-solution.value), np.sort(value))


def test_leaps_work_with_a_ksp_of_the_users():
    mdp, value = stopping(4000)
    solution = ipi.solve(mdp, "auto", sweeps=0, reuse_pc=True)
    assert solution.iterations <= 200 and not solution.sweeps
    assert_close(solution.value, value)


def test_a_threshold_that_swings_is_found_sooner_than_by_policy_iteration():
    mdp, gain = admission(20_000)
    solution = ipi.solve(mdp, criterion="average")
    assert np.abs(solution.gain - gain).max() <= 1e-8 * abs(gain)
    assert 2 * solution.iterations < ipi.solve(mdp, "pi", criterion="average").iterations


@pytest.mark.parametrize(("chance", "bets"), [(0.55, 10), (0.6, 5), (0.48, 7)])
@pytest.mark.parametrize("discount", [0.999, 1])
def test_a_gambler_does_not_creep_through_ties(chance, bets, discount):
    mdp = gambler(10_000, chance, bets)
    solution = ipi.solve(mdp.with_discount(discount))
    assert solution.iterations <= 60
    states, _, matrix, costs = mdp.to_pairs()
    best = np.minimum.reduceat(costs + discount * (matrix @ solution.value), np.searchsorted(states, range(10_000)))
    assert np.abs(best - solution.value).max() <= 1e-13 * solution.value.max() and solution.value[0] == 0


@pytest.mark.parametrize("seed", range(6))
def test_leaps_keep_the_answer_of_random_stopping_problems(seed):
    rng, n = np.random.default_rng(seed), 3000
    prize = np.interp(np.arange(n), np.linspace(0, n, 9), rng.random(9))
    mdp = ipi.MDP.from_shocks(
        lambda x, stop, w: np.where(stop, n // 2, np.clip(x + w, 0, n - 1)),
        {"w": ([-2, -1, 1, 2], np.array([1, 2, 2, 1]) / 6)},
        costs=lambda x, stop, w: np.where(stop, 1 + prize[x], 1e-6 * prize[n - 1 - x] * x),
        state_space={"x": n},
        action_space={"stop": 2},
        discount=1 - 1e-6,
    )
    assert_close(ipi.solve(mdp).value, optimal_value_by_lu(mdp), 1e-7)


@pytest.mark.slow
def test_slow_questions_on_ranks():
    result = run([sys.executable, "-m", "mpi4py", ROOT / "tests/support/slow_questions.py"], 2)
    assert result.stdout.count("passed") == 2, result.stderr
