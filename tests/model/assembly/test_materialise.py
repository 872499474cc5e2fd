import tracemalloc

import numpy as np
import pytest

import ipi_petsc as ipi
from commands import python
from processes import PEAK
from reference import assert_close


def test_repeated_next_states_are_merged_as_they_come():
    def moves(states, actions):
        return np.full((len(states), 1000), 1e-3), (states[:, None] + np.arange(1000) % 10) % 20_000

    def build(transitions):
        return ipi.MDP.from_function(20_000, 1, transitions, lambda s, a: 1, 0.5, vectorized=True)

    tracemalloc.start()
    try:
        mdp, peak = build(moves), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 40e6 and mdp.count()[1] == 200_000  # unmerged, they take 240 MB
    assert_close(mdp.to_pairs()[2].data, np.full(200_000, 0.1))
    with pytest.raises(ipi.ModelError, match="negative"):
        build(lambda s, a: (np.tile([-1.0, 2], (len(s), 1)), np.c_[s, s]))


@pytest.mark.slow
def test_building_a_model_does_not_hold_it_twice():
    result = python(
        PEAK
        + """
import ipi_petsc as ipi
ipi.gallery.garnet(100)
before = peak()
mdp = ipi.gallery.garnet(300_000)
print(1024 * (peak() - before) / mdp.nbytes)
"""
    )
    assert float(result.stdout) < 1.6
