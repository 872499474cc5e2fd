"""The paper's propositions, and what analyze makes of them."""

import numpy as np
import pytest

import ipi_petsc as ipi
import reference
from ipi_petsc import gallery
from ipi_petsc.analysis import analyze, richardson_contraction
from reference import assert_close, make, random_model

pytestmark = pytest.mark.filterwarnings("ignore::ipi_petsc.ConvergenceWarning")


P, G = random_model(0, n=30, density=0.1)


POLICY = np.arange(30) % 3


def iterates(discount, count, **settings):
    mdp = make(P, G, discount)
    history = ipi.evaluate_policy(
        mdp, POLICY, keep_iterates=True, max_inner_iter=count, atol=1e-300, **settings
    ).history
    return np.array([record.value for record in history])


def errors(discount, count, **settings):
    exact = np.linalg.solve(*reference.system(P, G, discount, POLICY))
    return np.abs(iterates(discount, count, **settings) - exact).max(axis=1)


def outer_iterates(mdp, **settings):
    steps = []
    ipi.solve(mdp, callback=steps.append, **settings)
    return np.array([step.value for step in steps])


def test_richardson_with_nu_one_is_value_iteration_for_the_policy():
    value, states = np.zeros(30), np.arange(30)
    for iterate in iterates(0.9, 15, nu=1)[1:]:
        value = G[states, POLICY] + 0.9 * P[states, POLICY] @ value
        assert_close(iterate, value, 1e-13)


@pytest.mark.parametrize(
    ("settings", "splitting"),
    [
        ({"pc_type": "jacobi"}, lambda A: np.diag(np.diag(A))),
        ({"pc_type": "gs"}, np.tril),
        ({"omega": 1.2}, lambda A: np.tril(A, -1) + np.diag(np.diag(A)) / 1.2),
        ({"batch_size": 1}, np.tril),
        ({"batch_size": 30}, lambda A: np.diag(np.diag(A))),
        ({"batch_size": 7, "nu": 2}, lambda A: 2 * A * (np.eye(30) + np.greater.outer(*[np.arange(30) // 7] * 2))),
    ],
)
def test_splittings(settings, splitting):
    (A, b), value = reference.system(P, G, 0.9, POLICY), np.zeros(30)
    for iterate in iterates(0.9, 6, ksp_type="richardson", **settings)[1:]:
        value = value + np.linalg.solve(splitting(A), b - A @ value)
        assert_close(iterate, value, 1e-12)


def test_gmres_restarted_at_once_is_the_minimal_residual_method():
    assert_close(iterates(0.8, 10, restart=1), iterates(0.8, 10, ksp_type="mr"), 1e-12)


def test_outer_iterates_of_vi_alpha_vi_and_opi():
    mdp, vi, relaxed, optimistic = make(P, G), [np.zeros(30)], [np.zeros(30)], [np.zeros(30)]
    for _ in range(8):
        vi.append(reference.bellman(P, G, 0.9, vi[-1]))
        relaxed.append(relaxed[-1] - (relaxed[-1] - reference.bellman(P, G, 0.9, relaxed[-1])) / 0.97)
        value = optimistic[-1]
        A, b = reference.system(P, G, 0.9, (G + 0.9 * P @ value).argmin(axis=1))
        for _ in range(4):
            value = value + b - A @ value
        optimistic.append(value)
    for settings, expected in (
        ({"method": "vi"}, vi),
        ({"opi_steps": 1}, vi),
        ({"vi_alpha": 0.97}, relaxed),
        ({"opi_steps": 4}, optimistic),
    ):
        assert_close(outer_iterates(mdp, max_iter=8, **settings), expected[1:], 1e-13)


def test_error_bounds_bring_vi_to_the_rate_of_the_second_eigenvalue():
    mdp = gallery.garnet(200, 3, 3, discount=0.99)
    residuals = [record.residual for record in ipi.solve(mdp, "vi", shift=True).history]
    assert (residuals[-1] / residuals[-21]) ** (1 / 20) == pytest.approx(
        analyze(mdp).contraction["vi_bounds"], abs=0.05
    )


@pytest.mark.parametrize("nu", [0.96, 1, 1.5, 4])
def test_richardson_contracts_by_h(nu):
    distances = errors(0.9, 25, nu=nu)
    assert richardson_contraction(nu, 0.9) == pytest.approx(abs(nu - 1) / nu + 0.9 / nu)
    assert (distances[1:] / distances[:-1]).max() <= richardson_contraction(nu, 0.9) + 1e-12 < 1


def test_richardson_is_faster_than_vi_exactly_inside_the_interval():
    analysis = analyze(make(P, G), POLICY)
    lowest = analysis.nu_interval[0]

    def rate(nu):
        distances = errors(0.9, 150, nu=nu)
        return (distances[150] / distances[90]) ** (1 / 60)

    assert rate(lowest + 0.02) < 0.9 < rate(lowest - 0.02)
    assert rate(0.97) < 0.9 < rate(1.03)
    assert rate(analysis.best_nu) == pytest.approx(analysis.contraction["richardson_best"], abs=0.01)


def test_h_is_positive_definite_exactly_below_the_threshold():
    limit = analyze(make(P, G), POLICY).mr_discount_limit
    assert limit < 0.99
    for discount in (limit - 1e-6, limit + 1e-6):
        A, analysis = reference.system(P, G, discount, POLICY)[0], analyze(make(P, G, discount), POLICY)
        smallest = np.linalg.eigvalsh((A + A.T) / 2)[0]
        assert analysis.smallest_eigenvalue_of_h == pytest.approx(smallest, abs=1e-12)
        assert (smallest > 0) == (discount < limit) == (analysis.contraction["mr"] is not None)


@pytest.mark.parametrize("solver", ["richardson", "mr", "sd"])
def test_predicted_contraction_and_bound_on_inner_iterations(solver):
    mdp = make(P, G, 0.6)
    analysis, history = analyze(mdp, POLICY), ipi.evaluate_policy(mdp, POLICY, ksp_type=solver, atol=1e-8).history
    norms = np.array([record.residual if solver == "richardson" else record.residual_2 for record in history])
    assert (norms[1:] / norms[:-1]).max() <= analysis.contraction[solver] + 1e-6 < 1
    needed = next(record.iteration for record in history if record.residual <= 0.1 * history[0].residual)
    assert needed <= analysis.inner_iteration_bound[solver]


@pytest.mark.parametrize("solver", ["richardson", "gmres"])
def test_local_rate_for_small_alpha(solver):
    mdp, optimal = make(P, G, 0.8), reference.optimal_value(P, G, 0.8)
    alpha, start = analyze(mdp).local_alpha_limit / 4, optimal + 1e-4 * np.cos(np.arange(30))
    values = outer_iterates(mdp, ksp_type=solver, alpha=alpha, initial_value=start, atol=1e-11)
    distances = np.abs(np.vstack([start, values]) - optimal).max(axis=1)
    assert len(distances) > 3 and (distances[1:] <= alpha * 1.8 / 0.2 * distances[:-1]).all()
