import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc import gallery


@pytest.mark.parametrize("method", ["ipi", "vi", "opi"])
@pytest.mark.parametrize("mdp", [lambda: gallery.sis(400), lambda: gallery.garnet(600, discount=0.9)])
def test_skipping_leaves_the_iterates_unchanged(method, mdp):
    steps = {True: [], False: []}
    for skipping, seen in steps.items():
        ipi.solve(mdp(), method, skipping=skipping, atol=1e-6, callback=seen.append)
    for skipped, full in zip(*steps.values(), strict=True):
        assert np.array_equal(skipped.policy, full.policy)
        assert np.array_equal(skipped.value, full.value)
