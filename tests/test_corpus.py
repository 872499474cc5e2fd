"""Every question, on families of 10^3 to 10^5 states, against closed forms or SciPy's LU."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import binom

import families
import ipi_petsc as ipi
from families import walk
from ipi_petsc.runtime import stopping

SIZES = [(1000, "auto"), (1000, "pi"), pytest.param(100_000, "auto", id="large")]


def assert_proved(solution, expected):
    errors = np.abs(solution.value - expected)
    assert solution.converged and (errors <= 1e-7 * np.abs(expected) + 1e-285).all()
    assert (errors <= solution.error_bound + 1e-11 * np.abs(expected)).all()


def assert_gain(solution, expected, scale):
    (low, high), slack = solution.gain_bounds, 1e-11 * scale
    assert solution.converged and (np.abs(solution.gain - expected) <= 1e-7 * scale).all()
    assert (low - slack <= expected).all() and (expected <= high + slack).all() and (high - low <= 1e-7 * scale).all()


def birth_death(n, name):
    """Down, up and costs, each (states, actions)."""
    s, rng = np.arange(n)[:, None], np.random.default_rng(n)
    wells = np.where(s % (n // 4) < n // 8 - s // (n // 4), 0.5 + 300 / n, 0.5 - 300 / n)
    down, up, costs = {
        "cheap drift away": ([0.3, 0.6], [0.7, 0.4], np.add(s, [0, 5])),
        "cubic costs": ([0.2, 0.4, 0.6], 0.2, s**3.0 + [5, 40, 135]),
        "both signs": ([0.45, 0.6], 0.3, s - [2, 1.5]),
        "cancelling": (0.5, 0.25, s - 1.0),
        "near ties": ([0.5, 0.25], [0.5, 0.25], [1, 0.5 + 1e-7]),
        "fair or away": ([0.4, 0.5], [0.6, 0.5], [1, 2]),
        "random": (rng.uniform(0.3, 0.5, (n, 3)), rng.uniform(0.1, 0.4, (n, 3)), s + rng.random((n, 3))),
        "walls": ([0.6, 0.7], 0.3, np.where(rng.random((n, 2)) < [0.1, 0], 1e20, [1, 2])),
        "a far wall": (0.6, 0.3, np.where(s > 900, 1e100, 1.0)),
        "rare cost": ([0.6, 0.5], 0.3, 1.0 * (s >= 300)),
        "rare reward": (0.6, 0.3, -1.0 * (s >= 300)),
        "no way but away": (0.5 - 100 / n, 0.5, 1.0),
        "wells": (wells, 1 - wells, s / n),
    }[name]
    down, up, costs = (np.array(part, float) for part in np.broadcast_arrays(down, up, costs, s)[:3])
    return ipi.MDP([walk(*chances) for chances in zip(down.T, up.T, strict=True)], costs, 1), down, up, costs


ORDINARY = ["cheap drift away", "cubic costs", "both signs", "near ties", "random", "walls", "rare cost", "wells"]


@pytest.mark.parametrize(("n", "method"), SIZES)
@pytest.mark.parametrize("name", [*ORDINARY, "fair or away", "no way but away"])
def test_emptying_a_queue(name, n, method):
    mdp, down, up, costs = birth_death(n, name)
    if name == "both signs":
        mdp = mdp.with_costs(costs := costs + 1.5)
    expected, solution = families.emptying_cost(down, up, costs), ipi.solve(mdp, method, target=[0])
    assert_proved(solution, expected)
    np.testing.assert_allclose(ipi.evaluate_policy(mdp, solution, target=[0]).value, expected, 2e-7)


@pytest.mark.parametrize(("n", "method"), SIZES)
@pytest.mark.parametrize("name", [*ORDINARY, "cancelling", "a far wall", "rare reward"])
def test_the_long_run_of_a_queue(name, n, method):
    n = n if name in ("cubic costs", "wells") else min(n, 10_000)  # the reference takes seconds on the largest
    mdp, down, up, costs = birth_death(n, name)
    gain, scale = families.least_gain_of_walk(down, up, costs)
    assert_gain(solution := ipi.solve(mdp, method, criterion="average"), gain, scale)
    assert name != "cancelling" or not solution.gain.any()
    assert np.abs(ipi.evaluate_policy(mdp, solution, criterion="average").gain - gain).max() <= 2e-7 * scale
    shares = families.shares_of_walk(*(part[np.arange(n), solution.policy] for part in (down, up)))
    assert np.abs(ipi.stationary_distribution(mdp, solution) - shares).sum() < 1e-8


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


GRIDS = {
    "two holes": lambda side: families.slippery_grid(side),
    "many holes": lambda side: families.slippery_grid(side, holes=0.02, seed=side),
    "little slip": lambda side: families.slippery_grid(side, slip=0.01, holes=0.03, seed=side),
    "wind": lambda side: families.slippery_grid(side, holes=0.003, wind=0.6),
    "lake": lambda side: families.lake(side, seed=side),
}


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


@pytest.mark.parametrize("name", GRIDS)
def test_the_average_on_a_grid_is_the_chance_of_the_goal(name):
    matrices, _ = GRIDS[name](50)
    stays = sp.diags(1.0 * (np.arange(2500) == 0))
    mdp = ipi.MDP([stays + (sp.identity(2500) - stays) @ P for P in matrices], rewards=stays.diagonal(), discount=1)
    solution, chances = ipi.solve(mdp, criterion="average"), ipi.solve(mdp, criterion="max_reach", target=0).value
    np.testing.assert_allclose(solution.gain, chances, 1e-7)
    assert (np.diff(solution.gain_bounds, axis=0) <= 1e-7 * chances).all()
    np.testing.assert_allclose(ipi.evaluate_policy(mdp, solution, criterion="max_reach", target=0).value, chances, 2e-7)
    assert ipi.stationary_distribution(mdp, solution, start=1200)[0] == pytest.approx(chances[1200], abs=1e-6)


@pytest.mark.parametrize(("n", "size"), [(1000, 2), (100_000, 2), (100_000, 50)])
def test_a_long_chain_of_components(n, size):
    rings, last = np.arange(n) // size, n // size - 1
    mdp = ipi.MDP(families.ladder(n, size), rewards=(rings / last) ** 2, discount=1)
    assert_proved(ipi.solve(mdp, criterion="max_reach", target=rings == 0), 1 - rings / last)
    assert_gain(ipi.solve(mdp, criterion="average"), rings / last, rings / last)  # the payoff is convex, so gamble on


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


@pytest.mark.parametrize("n", [90, 10_000])
def test_what_can_be_solved_can_be_evaluated(n):
    mdp, policy = families.engine(n, 0.9999), 1 * (np.arange(n) > 0.7 * n)
    matrix, costs = ipi.policy_chain(mdp, policy)
    evaluation = ipi.evaluate_policy(mdp, policy, keep_iterates=True)
    np.testing.assert_allclose(
        evaluation.value, sp.linalg.spsolve(sp.csc_matrix(sp.eye(n) - 0.9999 * matrix), costs), 1e-8
    )
    first, last = evaluation.history[0], evaluation.history[-1]
    assert (first.iteration, first.residual, first.residual_2) == (0, costs.max(), pytest.approx(np.linalg.norm(costs)))
    assert last.iteration == evaluation.iterations and np.array_equal(last.value, evaluation.value)


def long_run(matrix, start=None):
    return ipi.stationary_distribution(
        ipi.MDP([matrix], np.ones(matrix.shape[0]), 1), np.zeros(matrix.shape[0], int), start
    )


def test_an_urn():
    down = np.arange(100_001) / 100_000
    assert np.abs(long_run(walk(down)) - binom.pmf(np.arange(100_001), 100_000, 0.5)).sum() < 1e-8


@pytest.mark.parametrize(("side", "depth"), [(40, 0.0), (40, 3000.0), (150, 30.0), (150, 3000.0)])
def test_wells_in_a_plane(side, depth):
    """Metropolis's chain, whose shares are those of its energy. The deepest ridges are below the least double."""
    x, y = np.divmod(np.arange(side**2), side)
    energy = depth * (np.cos(4 * np.pi * x / side) + np.cos(4 * np.pi * y / side)) / 4 + (x + 2 * y) / side
    moves = families.neighbours(side)
    chances = np.exp(np.minimum(energy[:, None] - energy[moves], 0)) / 4
    matrix = sp.csr_matrix((chances.ravel(), moves.ravel(), 4 * np.arange(side**2 + 1)))
    matrix, expected = matrix + sp.diags(1 - chances.sum(axis=1)), np.exp(energy.min() - energy)
    assert np.abs(long_run(matrix) - expected / expected.sum()).sum() < 1e-7
    gain = ipi.solve(ipi.MDP([matrix], x + 1.0, 1), criterion="average")
    assert_gain(gain, *[expected @ (x + 1) / expected.sum()] * 2)


@pytest.mark.parametrize("link", [0.1, 1e-30])
def test_a_chain_too_large_to_eliminate_is_right_or_warns(link, monkeypatch):
    monkeypatch.setattr("ipi_petsc.solver.linear.stiff._MOST_WORK", 1e7)
    n, rng = 10_000, np.random.default_rng(0)
    mixing = sum(sp.identity(n, format="csr")[rng.permutation(n)] for _ in range(4)) / 4
    matrix = sp.bmat(
        [[(1 - link) * mixing, link * sp.identity(n)], [3 * link * sp.identity(n), (1 - 3 * link) * mixing]]
    )
    if link > 1e-16:
        assert np.abs(long_run(matrix) - np.repeat([0.75, 0.25], n) / n).sum() < 1e-6
    else:
        with pytest.warns(ipi.ConvergenceWarning, match="weakly linked"):
            assert long_run(matrix).sum() == pytest.approx(1)


def test_choices_in_a_process_that_never_ends_in_time_are_beyond_double_precision():
    mdp = ipi.MDP([walk(np.full(1000, 0.4)), walk(np.full(1000, 0.45))], np.ones((1000, 1)) * [1, 2], 1)
    with pytest.warns(ipi.ConvergenceWarning, match="double precision"):
        solution = ipi.solve(mdp, target=[0])
    assert (solution.status, solution.error_bound) == ("precision", np.inf) and solution.iterations < 30


@pytest.mark.parametrize("power", [30, 50, 500])
def test_a_process_that_waits_for_a_rare_event(power):
    waiting = np.array([[1 - 2.0**-power, 2.0**-power], [0, 1]])
    assert ipi.solve(ipi.MDP([waiting, waiting], [[1, 2], [0, 0]], 1)).value[0] == 2.0**power


def cycle_and_exit(there, back):
    return ipi.MDP(np.eye(3)[[1, 2, 0, 2, 2, 2]], [[there, 0], [back, 0], [0, 0]], 1)


CUT = {
    "gaining cycle": lambda: (cycle_and_exit(1, -2), {"target": [2]}),
    "losing cycle": lambda: (cycle_and_exit(2, -1), {}),
    "queue": lambda: (birth_death(1000, "cheap drift away")[0], {"target": [0], "method": "pi"}),
    "wells": lambda: (birth_death(1000, "wells")[0], {"target": [0]}),
    "plateau": lambda: (ipi.MDP(GRIDS["two holes"](24)[0], np.ones(576), 1), {"criterion": "max_reach", "target": 0}),
    "average": lambda: (birth_death(1000, "cubic costs")[0], {"criterion": "average"}),
    "classes": lambda: (ipi.MDP(families.ladder(200, 2), np.cos(np.arange(200.0)), 1), {"criterion": "average"}),
}


@pytest.mark.filterwarnings("ignore::ipi_petsc.ConvergenceWarning")
@pytest.mark.parametrize("name", CUT)
def test_a_solve_cut_short_anywhere_has_a_true_status_and_bound(name, monkeypatch):
    """The clock ticks once for each look at it, so that the limit falls at a known place."""
    (mdp, question), ticks = CUT[name](), itertools.count()
    monkeypatch.setattr(stopping, "now", lambda: next(ticks))
    whole = ipi.solve(mdp, **question)
    exact, looks = whole.value if whole.gain is None else whole.gain, next(ticks)
    limits = [{"time_limit": limit} for limit in np.unique(np.linspace(0, looks, 40).astype(int))]
    statuses = set()
    for limit in [*limits, *({"max_iter": steps} for steps in range(min(whole.iterations, 8)))]:
        solution = ipi.solve(mdp, **question, **limit)
        found = solution.value if whole.gain is None else solution.gain
        assert solution.status in ("converged", *limit), limit
        with np.errstate(invalid="ignore"):
            assert ((found == exact) | (np.abs(found - exact) <= solution.error_bound + whole.error_bound)).all(), limit
        if solution.converged:
            np.testing.assert_allclose(found, exact, 2e-7)
        statuses.add(solution.status)
    assert whole.converged and {"time_limit", "converged"} <= statuses
