"""Totals and probabilities on families of 10^3 to 10^5 states, against closed forms or SciPy's LU."""

import numpy as np
import pytest

import families
import ipi_petsc as ipi
from families import walk
from long_processes import GRIDS, ORDINARY, SIZES, assert_gain, assert_proved, birth_death


@pytest.mark.slow
@pytest.mark.parametrize(("n", "method"), SIZES)
@pytest.mark.parametrize("name", [*ORDINARY, "fair or away", "no way but away"])
def test_emptying_a_queue(name, n, method):
    mdp, down, up, costs = birth_death(n, name)
    if name == "both signs":
        mdp = mdp.with_costs(costs := costs + 1.5)
    expected, solution = families.emptying_cost(down, up, costs), ipi.solve(mdp, method, target=[0])
    assert_proved(solution, expected)
    np.testing.assert_allclose(ipi.evaluate_policy(mdp, solution, target=[0]).value, expected, 2e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "method"), SIZES)
@pytest.mark.parametrize("criterion", ["max_reach", "min_reach"])
@pytest.mark.parametrize("name", ["cheap drift away", "near ties", "random", "wells"])
def test_ruin(name, criterion, n, method):
    n = n if name == "cheap drift away" else min(n, 20_000)
    _, down, up, _ = birth_death(n, name)
    mdp = ipi.MDP([walk(*chances, absorbing=True) for chances in zip(down.T, up.T, strict=True)], np.ones(n), 1)
    best = np.arange(n), (np.argmax if criterion == "max_reach" else np.argmin)(down / up, axis=1)
    expected, solution = (
        families.chance_of_ruin(down[best], up[best]),
        ipi.solve(mdp, method, criterion=criterion, target=0),
    )
    assert_proved(solution, expected)
    evaluation = ipi.evaluate_policy(mdp, solution, criterion=criterion, target=0)
    np.testing.assert_allclose(evaluation.value, expected, 2e-7, 1e-285)


@pytest.mark.slow
@pytest.mark.parametrize(("side", "method"), [(32, "auto"), (32, "pi"), (80, "auto")])
@pytest.mark.parametrize("criterion", ["max_reach", "min_reach", "total"])
@pytest.mark.parametrize("name", GRIDS)
def test_crossing_a_grid(name, criterion, side, method):
    matrices, is_hole = GRIDS[name](side)
    is_goal, sign = np.arange(side**2) == 0, -1 if criterion == "max_reach" else 1
    mdp, target = ipi.MDP(matrices, np.ones(side**2), 1), is_goal | is_hole * (criterion == "total")
    solution = ipi.solve(mdp, method, criterion=criterion, target=target)
    costs = np.stack([np.ones(side**2) if criterion == "total" else sign * (P @ is_goal) for P in matrices], axis=1)
    for value in families.improved_by_lu(matrices, costs, is_goal | is_hole, solution.policy):
        np.testing.assert_allclose(solution.value[1:], sign * value[1:], 1e-7, 1e-285)
    assert solution.converged
    np.testing.assert_allclose(
        ipi.evaluate_policy(mdp, solution, criterion=criterion, target=target).value, solution.value, 2e-7, 1e-285
    )


@pytest.mark.parametrize(("n", "size"), [(1000, 2), (100_000, 2), (100_000, 50)])
@pytest.mark.slow
def test_a_long_chain_of_components(n, size):
    rings, last = np.arange(n) // size, n // size - 1
    mdp = ipi.MDP(families.ladder(n, size), rewards=(rings / last) ** 2, discount=1)
    assert_proved(ipi.solve(mdp, criterion="max_reach", target=rings == 0), 1 - rings / last)
    assert_gain(ipi.solve(mdp, criterion="average"), rings / last, rings / last)  # the payoff is convex, so gamble on


def test_choices_in_a_process_that_never_ends_in_time_are_beyond_double_precision():
    mdp = ipi.MDP([walk(np.full(1000, 0.4)), walk(np.full(1000, 0.45))], np.ones((1000, 1)) * [1, 2], 1)
    with pytest.warns(ipi.ConvergenceWarning, match="double precision"):
        solution = ipi.solve(mdp, target=[0])
    assert (solution.status, solution.error_bound) == ("precision", np.inf) and solution.iterations < 30


@pytest.mark.parametrize("power", [30, 50, 500])
def test_a_process_that_waits_for_a_rare_event(power):
    waiting = np.array([[1 - 2.0**-power, 2.0**-power], [0, 1]])
    assert ipi.solve(ipi.MDP([waiting, waiting], [[1, 2], [0, 0]], 1)).value[0] == 2.0**power
