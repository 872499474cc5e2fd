import numpy as np
import pytest

import ipi_petsc as ipi


def test_a_mixed_policy_is_counted_before_it_is_refused(monkeypatch):
    monkeypatch.setattr("ipi_petsc.model.linalg.mixture.largest_index", lambda: 120)
    same, half = np.full((10, 2, 10), 0.1), np.full((10, 2), 0.5)
    assert ipi.policy_chain(ipi.MDP(same, half), half)[0].nnz == 100  # of 200 in the rows
    monkeypatch.setattr("ipi_petsc.model.linalg.mixture.largest_index", lambda: 100)
    with pytest.raises(ipi.ModelError, match="at least 110 entries.*index type"):
        ipi.policy_chain(ipi.MDP(same, half), half)
