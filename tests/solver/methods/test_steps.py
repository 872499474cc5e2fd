"""The paper's methods against independent answers, and where a breakdown or the last digits could end them."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
import reference
from families import neighbours
from ipi_petsc import gallery
from reference import METHODS, assert_close, make, optimal_value, random_model

SMALL_GALLERY = {
    "sis": {"population": 40},
    "dense": {"states": 20, "actions": 4},
    "garnet": {"states": 60, "branching": 3},
    "pendulum": {"points": 9, "dt": 0.1},
    "grid": {"side": 7},
    "tandem": {"capacity": 6},
    "forest": {"states": 9},
}


@pytest.mark.parametrize("seed", range(8))
def test_optimal_values_match_a_linear_programme(seed):
    P, g = random_model(seed)
    g[::3, 1] = np.inf
    discount = (0.5, 0.9, 0.99, 0.999)[seed % 4]
    expected = reference.linear_programme(P, g, discount)
    for method in ("auto", "ipi", "pi"):
        solution = ipi.solve(make(P, g, discount), method)
        assert_close(solution.value, expected, 1e-7)
        assert_close(np.linalg.solve(*reference.system(P, g, discount, solution.policy)), expected, 1e-7)
    rewarded = ipi.solve(ipi.MDP(P, rewards=-g, discount=discount))
    assert_close(rewarded.value, -expected, 1e-7)


@pytest.mark.parametrize("model", SMALL_GALLERY)
def test_all_methods_agree_on_the_gallery(model):
    mdp = gallery.MODELS[model](**SMALL_GALLERY[model], discount=0.7)
    expected = optimal_value(*reference.dense_form(mdp), 0.7) * (-1 if mdp.maximize else 1)
    for settings in METHODS:
        solution = ipi.solve(mdp, **settings)
        assert_close(solution.value, expected)
        assert np.abs(solution.value - expected).max() <= solution.error_bound, settings


@pytest.mark.parametrize("name", ["richardson", "mr", "sd", "gmres"])
@pytest.mark.parametrize(("seed", "alpha"), [(0, 0.1), (1, 0.3), (2, 1e-3)])
def test_inner_iteration_counts_equal_a_textbook_loop(name, seed, alpha):
    P, g = random_model(seed, n=25, density=0.15)
    values, counts, _ = reference.inexact_policy_iteration(name, P, g, 0.75, alpha, 1e-6)
    solution = ipi.solve(make(P, g, 0.75), ksp_type=name, alpha=alpha, atol=1e-6)
    assert [record.inner_iterations for record in solution.history] == counts
    assert_close(solution.value, values[-1], 1e-9)


@pytest.mark.parametrize("name", ["richardson", "mr", "sd", "gmres"])
@pytest.mark.parametrize(
    ("build", "cap"),
    [
        (lambda: gallery.sis(60, window=20, discount=0.8), 3),
        (lambda: gallery.tandem(7, discount=0.85), 4),
        (lambda: gallery.garnet(80, 4, 3, discount=0.7), 2),
    ],
)
def test_whole_runs_equal_a_textbook_loop_where_inner_solves_miss_the_rule(name, build, cap):
    mdp, iterates = build(), []
    P, g = reference.dense_form(mdp)
    values, counts, met = reference.inexact_policy_iteration(name, P, g, mdp.discount, 0.1, 1e-6, cap, 60)
    limits = {"atol": 1e-6, "max_inner_iter": cap, "max_iter": 60}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ipi.ConvergenceWarning)
        solution = ipi.solve(mdp, ksp_type=name, callback=lambda step: iterates.append(step.value.copy()), **limits)
    steps = len(values) if solution.status != "stalled" else solution.iterations
    assert [record.inner_iterations for record in solution.history] == counts[:steps]
    assert solution.missed == steps - sum(met[:steps]) > 0 and solution.sweeps == 0 and solution.aid is None
    assert_close((-1 if mdp.maximize else 1) * np.array(iterates), values[:steps], 1e-7)


@pytest.mark.parametrize(
    "settings",
    [
        {"ksp_type": "bcgsl"},
        {"ksp_type": "bicg"},
        {"ksp_type": "lsqr"},
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_type": "sd", "pc_type": "jacobi"},
        {"pc_type": "asm"},
        {"pc_type": "gamg"},
        {"pc_type": "svd"},
        {"pc_type": "ilu", "petsc_options": {"-ksp_pc_side": "left", "pc_factor_levels": 2}},
    ],
    ids=str,
)
def test_other_petsc_solvers(settings):
    P, g = random_model(4, n=60, density=0.05)
    assert_close(ipi.solve(make(P, g, 0.8), **settings).value, optimal_value(P, g, 0.8))


def double_integrator(points, cost, step=0.02, discount=0.995):
    axis = np.linspace(-3, 3, points)
    x, v, u = (part.ravel() for part in np.meshgrid(axis, axis, np.linspace(-1, 1, 11), indexing="ij"))
    places = [np.interp(after, axis, np.arange(points)) for after in (x + step * v, v + step * u)]
    (i, j), (row, column) = places, (np.minimum(place.astype(int), points - 2) for place in places)
    weights = np.stack([a * b for a in (row + 1 - i, i - row) for b in (column + 1 - j, j - column)], 1)
    corners = (row * points + column)[:, None] + [0, 1, points, points + 1]
    P = sp.csr_matrix((weights.ravel(), corners.ravel(), 4 * np.arange(len(x) + 1)), shape=(len(x), points**2))
    return ipi.MDP(P, cost(x, v).reshape(-1, 11), discount)


@pytest.mark.parametrize(
    ("ksp_type", "build", "most"),
    [
        ("gmres", lambda: double_integrator(41, lambda x, v: x**2), 1500),
        ("gmres", lambda: double_integrator(41, lambda x, v: (x - 1e-9) ** 2), 3000),
        ("gmres", lambda: double_integrator(61, lambda x, v: x**8, step=0.1), 20_000),
        ("mr", lambda: double_integrator(31, lambda x, v: x**2, discount=0.95), 5000),
    ],
)
def test_states_worth_nearly_nothing_do_not_stall_a_restarted_ksp(ksp_type, build, most):
    solution, exact = ipi.solve(build(), ksp_type=ksp_type), ipi.solve(build(), "pi")
    assert solution.converged and solution.inner_iterations < most
    np.testing.assert_allclose(solution.value, exact.value, rtol=1e-7)
    for step in solution.history:
        assert step.inner_status != "converged" or step.inner_residual <= 0.1 * step.residual


@pytest.mark.parametrize("seed", range(4))
def test_a_breakdown_does_not_end_the_run(seed):
    moves = np.c_[np.arange(625), neighbours(25)]
    costs = np.where(np.random.default_rng(seed).random((625, 1)) < 0.3, 1e20, np.zeros(5))
    costs[624] = [-100, 0, 0, 0, 0]
    maze = ipi.MDP(sp.identity(625, format="csr")[moves.ravel()], costs, 0.99)
    solution = ipi.solve(maze, ksp_type="tfqmr", alpha=1e-6)
    np.testing.assert_allclose(solution.value, ipi.solve(maze, "pi").value, rtol=1e-7)


def test_a_path_longer_than_the_restart_does_not_stall_gmres():
    n = 1000
    line = ipi.MDP(sp.identity(n, format="csr")[np.maximum(np.arange(n) - 1, 0)], np.arange(n) == 1, 1)
    solution = ipi.solve(line, ksp_type="gmres", target=[0], max_inner_iter=100)
    assert solution.converged and solution.value == pytest.approx(np.minimum(np.arange(n), 1))
