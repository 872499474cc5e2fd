"""The paper's methods on models where the last digits, a breakdown or a cycle could end them."""

import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from families import engine, neighbours
from ipi_petsc.mdp import model_of
from ipi_petsc.runtime.stopping import StopRequest
from ipi_petsc.solver.linear.workspace import Workspace
from ipi_petsc.solver.outer.stage import Stage
from ipi_petsc.solver.outer.stopping_rule import StoppingRule
from ipi_petsc.solver.outer.tolerance import Tolerance
from ipi_petsc.solver.settings import Settings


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
        ("gmres", lambda: double_integrator(61, lambda x, v: x**8, step=0.1), 10_000),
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


def test_a_cycle_of_policies_is_named_with_its_remedy():
    with pytest.warns(ipi.ConvergenceWarning, match=r"cycles among \d policies.*smaller alpha"):
        assert ipi.solve(engine(90, 0.9999), pc_type="ilu").status == "stalled"
    assert ipi.solve(engine(90, 0.9999), pc_type="ilu", alpha=1e-4).converged


def test_a_path_longer_than_the_restart_does_not_stall_gmres():
    n = 1000
    line = ipi.MDP(sp.identity(n, format="csr")[np.maximum(np.arange(n) - 1, 0)], np.arange(n) == 1, 1)
    solution = ipi.solve(line, ksp_type="gmres", target=[0], max_inner_iter=100)
    assert solution.converged and solution.value == pytest.approx(np.minimum(np.arange(n), 1))


@pytest.mark.parametrize(("method", "advice"), [("auto", "try method pi"), ("ipi", "try method auto")])
def test_a_method_that_fails_does_not_advise_itself(method, advice):
    """No known model makes auto fail, so the stopping rule is shown an iterate that has overflowed."""
    model, tolerance = model_of(engine(90, 0.9)), Tolerance(None, None)
    with Stage(model, Settings(method=method), tolerance, Workspace(model, StopRequest(model.comm), {})) as stage:
        stage.iterate.residual = np.inf
        reason = StoppingRule(stage).check(tolerance.assess(stage.iterate), []).reason
    assert advice in reason and f"method {method}" not in reason
