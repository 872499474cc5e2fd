import numpy as np
import pytest
import scipy.sparse as sp

from ipi_petsc.solver.linear import stiff


@pytest.mark.parametrize("seed", range(10))
def test_the_envelope_bounds_the_work_of_an_elimination(seed):
    pattern = np.random.default_rng(seed).random((30, 30)) < 0.02 * (1 + seed)
    np.fill_diagonal(pattern, False)
    bound, work = stiff._envelope_work(sp.csr_matrix(1.0 * pattern)), 0
    for pivot in range(30):
        fill = np.outer(pattern[pivot + 1 :, pivot], pattern[pivot, pivot + 1 :])
        pattern[pivot + 1 :, pivot + 1 :] |= fill
        work += fill.sum()
    assert work <= bound <= 30**3 / 3


def test_it_is_exact_for_a_line():
    assert stiff._envelope_work(sp.diags([1.0, 1.0], [-1, 1], (1000, 1000), "csr")) == 999
