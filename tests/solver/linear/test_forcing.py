import numpy as np
import pytest

import ipi_petsc as ipi
import reference
from reference import make, random_model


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


@pytest.mark.parametrize("ksp_type", ["richardson", "gmres", "bcgs", "tfqmr"])
def test_the_rule_in_the_2_norm(ksp_type):
    mdp, steps = ipi.gallery.tandem(31, discount=0.9), []
    ipi.solve(mdp, ksp_type=ksp_type, alpha=1e-3, forcing_norm=2, callback=steps.append)
    history = ipi.evaluate_policy(mdp, steps[0].policy, ksp_type=ksp_type, atol=1e-7).history
    first = next(record for record in history if record.residual_2 <= 1e-3 * history[0].residual_2)
    assert first.iteration == steps[0].inner_iterations
