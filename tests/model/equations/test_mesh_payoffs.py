"""Payoffs on open meshes: what they cost, and that they are those of flat calls."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import ipi_petsc as ipi

SHOCKS = {"v": ([-1, 0, 2, 5], [0.1, 0.2, 0.7, 0.0]), "w": ([1.0, 2.5, 4.0], [0.5, 0.25, 0.25])}
AXES = {"state_space": {"x": 40, "y": np.linspace(1, 2, 30)}, "action_space": {"u": 8}, "discount": 0.5}
TABLE = np.arange(7.0) ** 2


def in_place(x, y, u, v, w):
    total = (x + 0 * u + 0 * y) * v * w
    total += y
    return total


def changing_an_operand(x, y, u, v, w):
    base = 1.0 * x
    total = base + v
    base *= 100
    return total + base * u


FORMULAS = {
    "sum": lambda x, y, u, v, w: np.abs(x - v) + 3 * u - y / w,
    "product of shocks": lambda x, y, u, v, w: (x + v) * (y - w) * u,
    "square": lambda x, y, u, v, w: (x + v) * (x + v) + (u + w) ** 2,
    "quotient": lambda x, y, u, v, w: (x + v) / y + u / (w + y) - v,
    "truth values add up to true": lambda x, y, u, v, w: (v > 0) + (w > 2) + (u > 3),
    "narrow numbers wrap": lambda x, y, u, v, w: (60 * v).astype(np.int8) + (3 * x).astype(np.int8),
    "choice by a shock": lambda x, y, u, v, w: np.where(v > 0, x + w, u - w),
    "threshold on a sum": lambda x, y, u, v, w: (0.1 * x + (0.1 * v + 0.1 * u) > 0.3) * w,
    "unavailable": lambda x, y, u, v, w: np.where(u <= x, np.sqrt(np.abs(x - u)) + v, np.inf),
    "unavailable by a shock": lambda x, y, u, v, w: np.where(u * v > x, np.inf, w) + y,
    "infinite where impossible": lambda x, y, u, v, w: 2 * np.where(v == 5, np.inf, x) + u * w,
    "table": lambda x, y, u, v, w: TABLE[v + 1] * u + TABLE[(x + v) % 7] + w,
    "scipy": lambda x, y, u, v, w: norm.cdf(v + y, scale=w) + u,
    "vectorize": lambda x, y, u, v, w: np.vectorize(math.hypot)(v, w) + x,
    "methods": lambda x, y, u, v, w: (x - v).clip(0, 9) + w.astype(int) * u,
    "asks for an array": lambda x, y, u, v, w: x + v + 7 * isinstance(v, np.ndarray),
    "in place": in_place,
    "changing an operand": changing_an_operand,
}


def stay(s, u, w):
    return s


@pytest.mark.parametrize("name", FORMULAS)
def test_the_mean_is_that_over_all_outcomes(name):
    def cost(s, u, shock):
        return FORMULAS[name](*s, u, *shock)

    points = np.ix_(range(40), AXES["state_space"]["y"], range(8), SHOCKS["v"][0][:3], SHOCKS["w"][0])
    amounts = FORMULAS[name](*(axis.copy() for axis in np.broadcast_arrays(*points)))
    expected = (amounts * np.outer(SHOCKS["v"][1][:3], SHOCKS["w"][1])).sum(axis=(3, 4)).reshape(-1, 8)
    free = ipi.MDP.from_shocks(stay, SHOCKS, lambda *_: 0, **AXES)
    unstored = ipi.MDP.from_shocks(stay, SHOCKS, cost, store=False, **AXES)
    for mdp in (ipi.MDP.from_shocks(stay, SHOCKS, cost, **AXES), free.with_costs(cost), unstored):
        assert ipi.q_values(mdp, np.zeros(1200)) == pytest.approx(expected, rel=1e-12, abs=1e-12)


def test_an_infinite_factor_does_not_hide_a_change_of_sign():
    def cost(s, u, shock):
        return np.where((s.x == 20) & (u == 3), np.inf, 1.0) * (shock.v + 0.5)

    with pytest.raises(ipi.ModelError, match=r"x=20.*u=3.*v=-1.*-inf"):
        ipi.MDP.from_shocks(stay, SHOCKS, cost, **AXES)


class Counter:
    """It counts the entries that a formula is worked out for."""

    entries = 0

    def __call__(self, *arguments):
        Counter.entries += math.prod(np.broadcast_shapes(*map(np.shape, arguments)))
        return np.hypot(*arguments)


@pytest.mark.parametrize("form", ["shocks", "new costs", "chains", "new costs of chains"])
def test_nothing_is_computed_along_an_axis_that_it_does_not_depend_on(form):
    axes = {"state_space": {"x": 300, "y": 300}, "action_space": {"u": 30}, "discount": 0.5}
    counted = Counter()

    def cost(s, u, *shock):
        return counted(s.x, u) + s.y + (counted(u, shock[0].v) if shock else 0)

    def after(s, u):
        return np.minimum(counted(s.x, u).astype(int), 299), s.y

    Counter.entries = 0
    own_cost = (lambda *_: 0) if "new" in form else cost
    if "chains" in form:
        mdp = ipi.MDP.from_post_decision(after, {"y": np.full((300, 300), 1 / 300)}, own_cost, coordinates=True, **axes)
    else:
        mdp = ipi.MDP.from_shocks(lambda s, u, shock: (after(s, u)[0], 1 + shock.v), SHOCKS, own_cost, **axes)
    mdp = mdp.with_costs(cost) if "new" in form else mdp
    assert Counter.entries < 300 * 300 * 30 / 20
    found = ipi.q_values(mdp, np.repeat(np.arange(300.0), 300))[40 * 300 + 7, 9]
    of_shock = 0 if "chains" in form else np.hypot(9, SHOCKS["v"][0]) @ SHOCKS["v"][1]
    assert found == pytest.approx(41 + 7 + of_shock + 0.5 * 41)


def test_new_costs_for_a_pair_that_the_model_lacks_still_warn():
    mdp = ipi.MDP.from_shocks(stay, SHOCKS, lambda s, u, shock: np.where(u <= s.x, shock.v, np.inf), **AXES)
    with pytest.warns(ipi.InputWarning, match="x=0.*u=1.*stays unavailable"):
        mdp.with_costs(lambda s, u, shock: np.where(u <= s.x + 1, shock.w, np.inf))
