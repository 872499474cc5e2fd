import pytest

import ipi_petsc as ipi
import reference
from ipi_petsc import gallery
from reference import assert_close, make


def test_converges_though_every_inner_solve_is_cut_short():
    mdp = gallery.tandem(15, discount=0.97)
    solution = ipi.solve(mdp, max_inner_iter=1, sweeps=0, petsc_options={"ksp_monitor_cancel": None})
    assert_close(solution.value, reference.optimal_value(*reference.dense_form(mdp), 0.97))


@pytest.mark.parametrize("seed", [1614, 3011])
def test_careful_steps_end_a_cycle_of_rough_ones(seed):
    P, g = reference.spread_model(seed)
    reference.Exact(P, g, 1 - 1e-9).check(ipi.solve(make(P, g, 1 - 1e-9)))
