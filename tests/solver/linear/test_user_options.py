import pytest

import ipi_petsc as ipi
from ipi_petsc import gallery
from reference import make, random_model


@pytest.mark.filterwarnings("ignore::ipi_petsc.ConvergenceWarning")
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ksp_type": "minres"}, "not symmetric.*ksp_type mr"),
        ({"ksp_type": "cg"}, "not symmetric"),
        ({"pc_type": "icc"}, "not symmetric"),
        ({"petsc_options": {"ksp_rtol": 1e-3}}, "no effect"),
        ({"petsc_options": {"ksp_gmres_restrat": 5}}, "not used.*-ksp_gmres_restart"),
        ({"ksp_type": "bcgs", "restart": 5}, "does not apply"),
    ],
)
def test_doubtful_options(settings, message):
    with pytest.warns(ipi.InputWarning, match=message):
        ipi.solve(make(*random_model(0, 60, 3, 0.1)), max_iter=2, **settings)


@pytest.mark.parametrize("option", ["ksp_diagonal_scale", "pc_factor_in_place", "sub_pc_factor_in_place"])
def test_options_that_overwrite_the_matrix_are_refused(option):
    with pytest.raises(ipi.OptionError, match=f"{option} overwrites"):
        ipi.solve(gallery.forest(), "pi", petsc_options={option: None})
