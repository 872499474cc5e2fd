import numpy as np

import ipi_petsc as ipi
from commands import SIS
from ipi_petsc import gallery
from reference import assert_close


def test_model_parameters(command):
    command(
        f"{SIS} -hygiene_risk 0.3,0.1 -hygiene_money 0,2 -hygiene_quality 1,0.5 -money_weight -1.5 -file_cost v.txt"
    )
    mdp = gallery.sis(50, hygiene_risk=[0.3, 0.1], hygiene_money=[0, 2], hygiene_quality=[1, 0.5], money_weight=-1.5)
    assert_close(np.loadtxt("v.txt"), ipi.solve(mdp).value)
