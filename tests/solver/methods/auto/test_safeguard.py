import numpy as np
import pytest

import ipi_petsc as ipi
import reference
from ipi_petsc import gallery
from ipi_petsc.mdp import model_of
from ipi_petsc.solver.methods.auto.safeguard import Safeguard
from ipi_petsc.solver.outer.iterate import Iterate
from reference import assert_close, make


def test_converges_though_every_inner_solve_is_cut_short():
    mdp = gallery.tandem(15, discount=0.97)
    solution = ipi.solve(mdp, max_inner_iter=1, sweeps=0, petsc_options={"ksp_monitor_cancel": None})
    assert_close(solution.value, reference.optimal_value(*reference.dense_form(mdp), 0.97))


@pytest.mark.parametrize("seed", [1614, 3011])
def test_full_evaluations_end_a_cycle_of_rough_ones(seed):
    P, g = reference.spread_model(seed)
    reference.Exact(P, g, 1 - 1e-9).check(ipi.solve(make(P, g, 1 - 1e-9)))


def test_a_value_below_the_bounds_keeps_its_differences():
    model = model_of(gallery.tandem(40, discount=0.99))
    shape = np.random.default_rng(0).random(model.n_states)
    with Iterate(model) as iterate:
        iterate.set_value(shape - 1000)
        Safeguard(iterate).confine()
        assert iterate.value.min() > -1e-9
        assert_close(np.diff(iterate.value), np.diff(shape))
