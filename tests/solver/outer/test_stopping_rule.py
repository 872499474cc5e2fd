"""How a solve ends, and what it reports."""

import numpy as np
import pytest

import ipi_petsc as ipi
import reference
from families import engine
from ipi_petsc import gallery
from ipi_petsc.mdp import model_of
from ipi_petsc.runtime.stopping import StopRequest
from ipi_petsc.solver.linear.workspace import Workspace
from ipi_petsc.solver.outer.stopping_rule import StoppingRule
from ipi_petsc.solver.outer.subproblem import Subproblem
from ipi_petsc.solver.outer.tolerance import Tolerance
from ipi_petsc.solver.settings import Settings
from reference import make, optimal_value, random_model


def unconverged(mdp, **settings):
    with pytest.warns(ipi.ConvergenceWarning, match="not converged"):
        solution = ipi.solve(mdp, **settings)
    assert not solution.converged
    P, g = reference.dense_form(mdp)
    residual = np.abs(reference.bellman(P, g, mdp.discount, solution.value) - solution.value).max()
    assert solution.residual == pytest.approx(residual, abs=1e-13 * np.abs(solution.value).max())
    assert np.abs(solution.value - optimal_value(P, g, mdp.discount)).max() <= solution.error_bound
    return solution


def test_atol_bounds_the_residual_of_the_value_returned():
    P, g = random_model(0)
    solution = ipi.solve(make(P, g), "ipi", atol=1e-3)
    assert solution.residual == pytest.approx(
        np.abs(reference.bellman(P, g, 0.9, solution.value) - solution.value).max()
    )
    assert solution.residual <= 1e-3 < solution.history[-1].residual
    assert solution.history[0].residual == np.abs(g.min(axis=1)).max()


@pytest.mark.parametrize("method", ["auto", "ipi", "pi", "opi"])
def test_an_unreachable_tolerance_ends_promptly(method):
    solution = unconverged(gallery.sis(300), method=method, atol=1e-25)
    assert solution.status == "precision" and "double precision" in solution.reason
    assert solution.iterations < 70 and solution.residual < 1e-11


@pytest.mark.slow
def test_the_minimal_residual_method_stalls_and_says_so():
    solution = unconverged(gallery.sis(1000, 100, discount=0.99), ksp_type="mr")
    assert solution.status == "stalled" and "inner solves missed" in solution.reason
    assert solution.history[-1].inner_status == "max_iter"
    assert solution.residual <= min(record.residual for record in solution.history)


@pytest.mark.parametrize("settings", [{"nu": 0.2}, {"nu": 1e-200}, {"vi_alpha": 0.2}], ids=str)
def test_divergence_is_reported(settings):
    solution = unconverged(make(*random_model(1)), **settings)
    assert solution.status == "diverged"
    assert "converged" not in [record.inner_status for record in solution.history]


def test_a_capped_inner_solve_is_recorded_and_the_outer_loop_goes_on():
    solution = ipi.solve(make(*random_model(2)), ksp_type="richardson", alpha=1e-6, max_inner_iter=3)
    assert solution.converged
    assert {(record.inner_status, record.inner_iterations) for record in solution.history} == {("max_iter", 3)}


def test_slow_but_steady_progress_is_no_stall():
    mdp = make(np.ones((1, 1, 1)), np.ones((1, 1)), 0.9999)
    assert unconverged(mdp, ksp_type="richardson", max_inner_iter=2, max_iter=100).status == "max_iter"


def test_limits_and_callback():
    mdp = make(*random_model(3))
    assert unconverged(mdp, method="vi", max_iter=3).iterations == 3
    assert unconverged(mdp, max_iter=0).history == []
    assert unconverged(mdp, time_limit=0).status == "time_limit"
    assert unconverged(mdp, method="vi", callback=lambda step: step.iteration == 4).iterations == 5


def test_time_limit_stops_inside_an_inner_solve():
    mdp = make(*random_model(4), 1 - 1e-9)
    ipi.solve(mdp.with_discount(0.5), "ipi")  # so that no time goes on compiling
    with pytest.warns(ipi.ConvergenceWarning):
        solution = ipi.solve(mdp, ksp_type="richardson", alpha=1e-9, max_inner_iter=10**9, time_limit=1)
    assert (solution.status, solution.history[-1].inner_status) == ("time_limit", "stopped")


def test_a_solution_as_initial_value_needs_no_step():
    mdp = gallery.forest(20)
    assert ipi.solve(mdp, "ipi", initial_value=ipi.solve(mdp).value, atol=1e-7).iterations == 0


def test_a_cycle_of_policies_is_named_with_its_remedy():
    with pytest.warns(ipi.ConvergenceWarning, match=r"cycles among \d policies.*smaller alpha"):
        assert ipi.solve(engine(90, 0.9999), pc_type="ilu").status == "stalled"
    assert ipi.solve(engine(90, 0.9999), pc_type="ilu", alpha=1e-4).converged


@pytest.mark.parametrize(("method", "advice"), [("auto", "try method pi"), ("ipi", "try method auto")])
def test_a_method_that_fails_does_not_advise_itself(method, advice):
    """No known model makes auto fail, so the stopping rule is shown an iterate that has overflowed."""
    model, tolerance = model_of(engine(90, 0.9)), Tolerance(None, None)
    with Subproblem(model, Settings(method=method), tolerance, Workspace(model, StopRequest(model.comm), {})) as stage:
        stage.iterate.residual = np.inf
        reason = StoppingRule(stage).check(tolerance.assess(stage.iterate), []).reason
    assert advice in reason and f"method {method}" not in reason
