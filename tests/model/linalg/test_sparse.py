import re

import scipy.sparse as sp

import ipi_petsc as ipi
from commands import ROOT


def test_users_get_matrices_and_the_package_uses_arrays():
    mdp = ipi.gallery.forest()
    handed = mdp.to_pairs()[2], ipi.policy_chain(mdp, [0, 0, 0])[0], ipi.kron([[1.0]]).factors[0]
    assert all(type(matrix) is sp.csr_matrix for matrix in handed)
    makes_a_matrix = re.compile(r"\bsp\.(\w+_matrix|diags|eye|identity)\b|getnnz")
    assert [path.name for path in (ROOT / "ipi_petsc").rglob("*.py") if makes_a_matrix.search(path.read_text())] == []
