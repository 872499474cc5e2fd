import numpy as np
import scipy.sparse as sp

import ipi_petsc as ipi
from policy_search import METHODS


def test_a_tiny_probability_keeps_its_digits():
    n = 1500  # gambler's ruin, in which each state may also wait
    steps = sp.diags([0.52, 0.48], [-1, 1], (n, n)).tolil()
    steps[0], steps[-1] = np.eye(n)[0], np.eye(n)[-1]
    mdp = ipi.MDP([sp.identity(n), steps], costs=np.zeros(n), discount=0.5)
    expected = np.expm1(np.arange(n) * np.log(0.52 / 0.48)) / np.expm1((n - 1) * np.log(0.52 / 0.48))
    for settings in METHODS[:2]:
        np.testing.assert_allclose(
            ipi.solve(mdp, criterion="max_reach", target=n - 1, **settings).value, expected, 1e-9
        )
