import math

import numpy as np
import pytest

from ipi_petsc.kernels.compile import u
from ipi_petsc.kernels.lanes import dot_of_runs


@pytest.mark.parametrize("length", [0, 7, 8, 9, 16, 1003])
def test_runs_of_any_length_and_alignment(length):
    left, right = np.random.default_rng(length).random((2, 1010))
    expected = math.fsum(left[3 : 3 + length] * right[5 : 5 + length])
    assert dot_of_runs(left, u(3), right, u(5), u(length)) == pytest.approx(expected, rel=1e-14)
