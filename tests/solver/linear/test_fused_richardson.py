import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc import gallery


@pytest.mark.filterwarnings("ignore::ipi_petsc.ConvergenceWarning")
@pytest.mark.parametrize("shift", [False, True])
@pytest.mark.parametrize("successors", [5, 60])
def test_the_iterates_are_those_of_petscs_own_richardson(shift, successors):
    mdp = gallery.garnet(11_000, 2, successors, discount=0.99 if shift else 0.5)
    fused = ipi.solve(mdp, shift=shift, max_iter=2)
    plain = ipi.solve(mdp, shift=shift, max_iter=2, petsc_options={"ksp_monitor_cancel": None})  # any option will do
    assert all(step.solver.startswith("richardson") for step in fused.history)
    assert fused.inner_iterations == plain.inner_iterations > 2
    np.testing.assert_allclose(fused.value, plain.value, rtol=1e-11)
