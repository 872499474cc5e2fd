import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc import gallery


def test_forcing_sequences():
    mdp = gallery.sis(200)

    def alphas(alpha):
        return np.array([record.alpha for record in ipi.solve(mdp, alpha=alpha).history])

    assert (np.diff(alphas("decreasing")) < 0).all()
    assert (alphas("guaranteed") < 0.1**2 / 1.9).all()
    history = ipi.solve(mdp, alpha="adaptive").history
    assert history[-1].alpha == pytest.approx(0.9 * (history[-1].residual / history[-2].residual) ** 2)
    assert alphas(lambda step, residual: 0.2 / (step + 1))[:2].tolist() == [0.2, 0.1]
    with pytest.raises(ipi.OptionError, match=r"returned 1\.5 at step 0"):
        alphas(lambda step, residual: 1.5)
