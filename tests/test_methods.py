"""Every method against independent answers."""

import numpy as np
import pytest

import ipi_petsc as ipi
import reference
from ipi_petsc import gallery
from ipi_petsc.runtime.presets import preset_files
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
    value, counts = reference.inexact_policy_iteration(name, P, g, 0.75, alpha, 1e-6)
    solution = ipi.solve(make(P, g, 0.75), ksp_type=name, alpha=alpha, atol=1e-6)
    assert [record.inner_iterations for record in solution.history] == counts
    assert_close(solution.value, value, 1e-9)


@pytest.mark.parametrize("pc_type", ["none", "jacobi", "sor", "ilu"])
@pytest.mark.parametrize("ksp_type", ["richardson", "mr", "gmres", "fgmres", "lgmres", "gcr", "bcgs", "cgs", "tfqmr"])
def test_inner_solve_stops_at_the_first_iterate_that_meets_the_rule(ksp_type, pc_type):
    P, g = random_model(3, n=80, density=0.03)
    mdp, settings = make(P, g), {"ksp_type": ksp_type, "pc_type": pc_type}
    steps = []
    ipi.solve(mdp, alpha=1e-3, callback=steps.append, **settings)
    first = steps[0]
    A, b = reference.system(P, g, 0.9, first.policy)
    assert np.abs(b - A @ first.value).max() == pytest.approx(first.inner_residual, rel=1e-6, abs=1e-14)
    assert all(step.inner_residual <= 1e-3 * step.residual for step in steps)
    # An evaluation builds every residual, with no shortcut by the 2-norm.
    history = ipi.evaluate_policy(mdp, first.policy, keep_iterates=True, atol=1e-5, **settings).history
    meets = [np.abs(b - A @ record.value).max() <= 1e-3 * first.residual for record in history]
    assert history[meets.index(True)].iteration == first.inner_iterations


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


@pytest.mark.parametrize("preset", preset_files())
def test_preset(preset, command, recwarn):
    command(f"-model sis -population 60 -discount_factor 0.6 -preset {preset} -file_cost v.txt")
    assert_close(np.loadtxt("v.txt"), optimal_value(*reference.dense_form(gallery.sis(60)), 0.6))
    assert not [item for item in recwarn if item.category is ipi.InputWarning]


@pytest.mark.parametrize("method", ["ipi", "vi", "opi"])
@pytest.mark.parametrize("mdp", [lambda: gallery.sis(400), lambda: gallery.garnet(600, discount=0.9)])
def test_skipping_leaves_the_iterates_unchanged(method, mdp):
    steps = {True: [], False: []}
    for skipping, seen in steps.items():
        ipi.solve(mdp(), method, skipping=skipping, atol=1e-6, callback=seen.append)
    for skipped, full in zip(*steps.values(), strict=True):
        assert np.array_equal(skipped.policy, full.policy)
        assert np.array_equal(skipped.value, full.value)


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


def test_forcing_sequences():
    mdp = gallery.sis(200)

    def alphas(alpha):
        return np.array([record.alpha for record in ipi.solve(mdp, alpha=alpha).history])

    assert (np.diff(alphas("decreasing")) < 0).all()
    assert (alphas("guaranteed") < 0.1**2 / 1.9).all()
    history = ipi.solve(mdp, alpha="adaptive").history
    assert history[-1].alpha == pytest.approx(0.9 * (history[-1].residual / history[-2].residual) ** 2)
    assert alphas(lambda step, residual: 0.2 / (step + 1))[:2].tolist() == [0.2, 0.1]
    with pytest.raises(ipi.OptionError, match=r"returned 1\.5 at step 0"):
        alphas(lambda step, residual: 1.5)
