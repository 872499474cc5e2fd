import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc import gallery
from reference import assert_close, dense_form, optimal_value


@pytest.mark.parametrize("mdp", [gallery.savings(12, 3), gallery.savings(12, 3, 0.05, 1), gallery.growth(9)])
def test_against_a_dense_solve(mdp):
    P, g = dense_form(ipi.MDP.from_pairs(**mdp.to_pairs()))
    assert mdp.state_space.size == mdp.n_states
    assert_close(-ipi.solve(mdp).value, optimal_value(P, g, mdp.discount))


def test_a_households_income_is_binomial_in_the_long_run():
    household = gallery.savings(20, 5)
    shares = ipi.stationary_distribution(household, ipi.solve(household)).reshape(20, 5).sum(axis=0)
    assert_close(shares, np.array([1, 4, 6, 4, 1]) / 16)


@pytest.mark.parametrize(("points", "share", "discount"), [(17_820, 1 / 3, 0.95), (2000, 0.45, 0.99)])
def test_growth_has_its_closed_form(points, share, discount):
    solution = ipi.solve(gallery.growth(points, share, discount=discount))
    capital, productivity = solution.state_space.values()
    exact = share * discount * np.outer(capital**share, productivity).ravel()
    assert solution.converged and np.abs(capital[solution.policy] - exact).max() < capital[1] - capital[0]
