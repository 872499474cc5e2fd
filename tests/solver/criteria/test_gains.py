"""The average on families of 10^3 to 10^5 states, against closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp

import families
import ipi_petsc as ipi
from long_processes import GRIDS, ORDINARY, SIZES, assert_gain, birth_death


@pytest.mark.slow
@pytest.mark.parametrize(("n", "method"), SIZES)
@pytest.mark.parametrize("name", [*ORDINARY, "cancelling", "a far wall", "rare reward"])
def test_the_long_run_of_a_queue(name, n, method):
    n = n if name in ("cubic costs", "wells") else min(n, 10_000)  # the reference takes seconds on the largest
    mdp, down, up, costs = birth_death(n, name)
    gain, scale = families.least_gain_of_walk(down, up, costs)
    assert_gain(solution := ipi.solve(mdp, method, criterion="average"), gain, scale)
    assert name != "cancelling" or not solution.gain.any()
    assert np.abs(ipi.evaluate_policy(mdp, solution, criterion="average").gain - gain).max() <= 2e-7 * scale
    shares = families.shares_of_walk(*(part[np.arange(n), solution.policy] for part in (down, up)))
    assert np.abs(ipi.stationary_distribution(mdp, solution) - shares).sum() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("name", GRIDS)
def test_the_average_on_a_grid_is_the_chance_of_the_goal(name):
    matrices, _ = GRIDS[name](50)
    stays = sp.diags(1.0 * (np.arange(2500) == 0))
    mdp = ipi.MDP([stays + (sp.identity(2500) - stays) @ P for P in matrices], rewards=stays.diagonal(), discount=1)
    solution, chances = ipi.solve(mdp, criterion="average"), ipi.solve(mdp, criterion="max_reach", target=0).value
    np.testing.assert_allclose(solution.gain, chances, 1e-7)
    assert (np.diff(solution.gain_bounds, axis=0) <= 1e-7 * chances).all()
    np.testing.assert_allclose(ipi.evaluate_policy(mdp, solution, criterion="max_reach", target=0).value, chances, 2e-7)
    assert ipi.stationary_distribution(mdp, solution, start=1200)[0] == pytest.approx(chances[1200], abs=1e-6)
