import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc import gallery
from ipi_petsc.solver.methods.auto import coarse_start
from reference import assert_close, optimal_value_by_lu


@pytest.mark.parametrize("is_ragged", [False, True])
def test_a_model_without_axes_starts_from_a_coarse_policy(monkeypatch, is_ragged):
    monkeypatch.setattr(coarse_start, "_FEWEST_STATES", 1000)
    monkeypatch.setattr(coarse_start, "_SLOW_CROSSING", 10)
    states, actions, matrix, costs = gallery.tandem(70).to_pairs()
    kept = (actions == states % 9) | (np.random.default_rng(0).random(len(states)) < (0.7 if is_ragged else 1))
    mdp = ipi.MDP.from_pairs(states[kept], actions[kept], matrix[kept], costs[kept], 0.9999)
    solution = ipi.solve(mdp)
    assert "coarse start" in solution.history[0].note
    assert_close(solution.value, optimal_value_by_lu(mdp))
