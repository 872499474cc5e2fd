import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from ipi_petsc import gallery
from ipi_petsc.kernels.graph import sample_fill
from ipi_petsc.runtime.petsc import petsc


@pytest.mark.parametrize("levels", [1, 2, 4])
def test_fill_estimate_equals_petscs_factorisation(levels):
    PETSc, mdp = petsc(), gallery.tandem(20)
    matrix = sp.csr_matrix(2 * sp.identity(400) - ipi.policy_chain(mdp, np.full(400, 4))[0])
    matrix.sort_indices()
    starts, columns = (array.astype(PETSc.IntType) for array in (matrix.indptr, matrix.indices))
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOperators(PETSc.Mat().createAIJ(matrix.shape, csr=(starts, columns, matrix.data), comm=PETSc.COMM_SELF))
    pc.setType("ilu")
    pc.setFactorLevels(levels)
    pc.setUp()
    estimate = 400 * sample_fill(starts, columns, np.arange(400), levels, 10**9)
    assert estimate == pytest.approx(pc.getFactorMatrix().getInfo()["nz_used"])
