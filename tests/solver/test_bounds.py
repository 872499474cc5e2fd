import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc.mdp import model_of
from ipi_petsc.runtime.stopping import StopRequest
from ipi_petsc.solver.bounds import relative_error_bound
from reference import Exact, make, spread_model


@pytest.mark.slow
@pytest.mark.parametrize("discount", [0.0, 0.6, 0.99, 0.9999, 1 - 1e-7, 1 - 1e-9, 1 - 1e-12])
def test_values_and_their_bounds_at_any_horizon(discount):
    for seed in range(100, 140):
        P, g = spread_model(seed)
        exact, mdp = Exact(P, g, discount), make(P, g, discount)
        for method in ("pi", "auto"):
            exact.check(solution := ipi.solve(mdp, method))
        bounds = ipi.error_bounds(mdp, solution.value)
        assert (exact.errors(solution.value) <= bounds).all() and (bounds <= 1e-6 * exact.scales).all()
        assert (exact.errors(ipi.evaluate_policy(mdp, solution.policy).value) <= 1e-7 * exact.scales).all()


@pytest.mark.parametrize("seed", range(40))
def test_error_bounds_hold_for_any_value(seed):
    P, g = spread_model(seed)
    discount, rng = (0.5, 0.99, 1 - 1e-9)[seed % 3], np.random.default_rng(seed)
    exact = Exact(P, g, discount)
    value = np.array(exact.value, float) + rng.normal(size=len(g)) * 10.0 ** rng.integers(-20, 20, len(g))
    bounds = ipi.error_bounds(ipi.MDP(P, rewards=-g, discount=discount, action_axis=1), -value)
    assert (exact.errors(value) <= bounds).all() and np.isfinite(bounds).all()


def test_the_commands_proof_obeys_the_time_limit():
    mdp = ipi.gallery.pendulum(51, discount=0.9)
    model, value = model_of(mdp), ipi.solve(mdp).value
    found = [relative_error_bound(model, value, 1e-3, StopRequest(model.comm, limit)) for limit in (None, 0)]
    assert found[0] < 1e-6 and found[1] is None
