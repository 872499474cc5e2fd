import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import ipi_petsc as ipi
from loading import value_of, write
from reference import assert_close


def test_matrix_market():
    def cost(field, number):
        np.save("P.npy", np.ones((1, 1)))
        return value_of("P.npy", write("g.mtx", f"%%MatrixMarket matrix array {field} general\n1 1\n{number}\n"))[0]

    assert cost("real", "+1.5") == pytest.approx(15)
    for field, number in (("integer", "1.5"), ("real", "1.5+100"), ("real", "1.5.2")):
        with pytest.raises(ipi.FormatError, match="line 3"):
            cost(field, number)
    symmetric = np.array([[0.5, 0.5, 0], [0.5, 0.25, 0.25], [0, 0.25, 0.75]])
    np.save("g.npy", [1, 2, 3])
    for form in (symmetric, sp.coo_matrix(symmetric)):
        scipy.io.mmwrite("P.mtx", form, symmetry="symmetric")
        assert_close(value_of("P.mtx", "g.npy"), np.linalg.solve(np.eye(3) - 0.9 * symmetric, [1, 2, 3]))
