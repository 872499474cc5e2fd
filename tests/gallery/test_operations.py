import itertools

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import poisson

import ipi_petsc as ipi
from ipi_petsc import gallery
from reference import assert_close, dense_form, optimal_value


@pytest.mark.parametrize("mdp", [gallery.inventory(25, 4), gallery.replacement(2, 5)])
def test_against_a_dense_solve(mdp):
    P, g = dense_form(ipi.MDP.from_pairs(**mdp.to_pairs()))
    assert mdp.state_space.size == mdp.n_states
    assert_close(ipi.solve(mdp).value, optimal_value(P, g, mdp.discount))


def test_the_shop_orders_up_to_one_level_from_below_another():
    orders = ipi.solve(gallery.inventory()).to_frame().query("action > 0")
    assert (orders.stock + orders.action).nunique() == 1 and list(orders.stock) == list(range(len(orders)))


@pytest.mark.parametrize("lead_time", [1, 2, 3])
def test_lost_sales_against_its_description(lead_time):
    states = list(itertools.product(range(7), *[range(4)] * (lead_time - 1)))
    most = int(poisson.isf(1e-3, 1.5))
    chances = [*poisson.pmf(range(most), 1.5), poisson.sf(most - 1, 1.5)]
    P, g = np.zeros((len(states), 4, len(states))), np.zeros((len(states), 4))
    for (s, (stock, *due)), order, demand in itertools.product(enumerate(states), range(4), range(most + 1)):
        arriving, *later = *due, order
        P[s, order, states.index((min(max(stock - demand, 0) + arriving, 6), *later))] += chances[demand]
        g[s, order] += chances[demand] * (max(stock - demand, 0) + 9 * max(demand - stock, 0))
    mdp = gallery.lost_sales(lead_time, 6, 4, 1.5)
    assert_close(ipi.solve(mdp).value, optimal_value(P, g, 0.99))

    # The least average cost is that of the cheapest long-run shares of the pairs.
    balance = np.repeat(np.eye(len(states)), 4, axis=1) - P.reshape(-1, len(states)).T
    cheapest = linprog(g.ravel(), A_eq=np.vstack([balance, np.ones(g.size)]), b_eq=[0] * len(states) + [1]).fun
    assert ipi.solve(mdp, criterion="average").gain == pytest.approx(cheapest, rel=1e-5)
