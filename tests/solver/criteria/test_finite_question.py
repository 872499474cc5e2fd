"""Dead ends and discounts above 1, against value iteration in NumPy and closed forms."""

import numpy as np
import pytest

import ipi_petsc as ipi
from reference import make, random_model

pytestmark = pytest.mark.filterwarnings("ignore:.*has no available action")


def backup(P, g, discounts, value):
    """With infinite values. What has probability 0, or a discount of 0, counts for nothing."""
    is_lost = np.isinf(value)
    finite = g + discounts * (P @ np.where(is_lost, 0.0, value))
    return np.where(discounts * (P @ is_lost) > 0, np.inf, finite).min(axis=1)


def iterated(P, g, discounts, steps, target=()):
    value = np.zeros(len(g))
    for _ in range(steps):
        value = backup(P, g, discounts, value)
        value[list(target)] = 0
    return value


def with_dead_ends(seed):
    P, g = random_model(seed, n=20, density=0.05)
    g[np.random.default_rng(seed).choice(20, 2, replace=False)] = np.inf
    return P, g


@pytest.mark.parametrize("seed", range(8))
def test_what_cannot_avoid_a_dead_end_is_worth_infinity(seed):
    P, g = with_dead_ends(seed)
    discounts = np.random.default_rng(seed).choice([0, 0.5, 0.9], g.shape)
    for discount in (0.9, 0, discounts):
        mdp, expected = make(P, g, discount), iterated(P, g, discount, 300)
        solution = ipi.solve(mdp)
        assert solution.value == pytest.approx(expected) and solution.error_bound < 1e-6
        assert ipi.solve(mdp, ksp_type="gmres").value == pytest.approx(expected)
        assert ipi.evaluate_policy(mdp, solution).value == pytest.approx(expected)
        assert ipi.error_bounds(mdp, solution).max() < 1e-6
        assert ipi.bellman(mdp, expected) == pytest.approx(expected)
        assert ipi.solve(mdp, horizon=3).value == pytest.approx(iterated(P, g, discount, 3))
    assert np.array_equal(np.isinf(ipi.solve(make(P, g), criterion="average").gain), np.isinf(iterated(P, g, 0.9, 30)))


@pytest.mark.parametrize("seed", range(4))
def test_a_dead_end_may_be_the_target(seed):
    P, g = with_dead_ends(seed)
    target = np.flatnonzero(np.isinf(g[:, 0]))[:1]
    assert ipi.solve(make(P, g), target=target).value == pytest.approx(iterated(P, g, 0.9, 300, target))
    staying = P.copy()
    staying[np.isinf(g[:, 0])] = np.eye(20)[np.isinf(g[:, 0]), None]
    chances = [
        ipi.solve(model, criterion="max_reach", target=target).value
        for model in (make(P, g), make(staying, 0 * P[..., 0]))
    ]
    assert chances[0] == pytest.approx(chances[1])


def cake(n, **keywords):
    """With log utility, and at least one slice a day."""
    return ipi.MDP.from_shocks(
        lambda left, eaten, _: left - eaten,
        {},
        rewards=lambda left, eaten, _: np.where(eaten <= left, np.log(eaten), -np.inf),
        discount=1,
        state_space={"left": n},
        action_space={"eaten": range(1, 51)},
        **keywords,
    )


@pytest.mark.parametrize("keywords", [{}, {"store": False}, {"store": False, "monotone": True}])
def test_a_cake_must_last(keywords):
    with pytest.warns(ipi.InputWarning, match=r"state 0 \(left=0\) has no available action"):
        solution = ipi.solve(cake(2000, **keywords), horizon=30)
    assert np.isinf(solution.value[:30]).all() and np.isfinite(solution.value[30:]).all()
    assert solution.value[30:1501:30] == pytest.approx(30 * np.log(np.arange(1, 51)))


def test_a_dead_end_that_no_probe_meets_is_found_in_the_solve():
    n = 5000
    walk = ipi.MDP.from_function(
        n, 4, lambda s, a: (np.ones((len(s), 1)), np.maximum(s - 1, 0)[:, None]),
        lambda s, a: np.where(s == 778, np.inf, 1.0 + a), 0.5, vectorized=True, store=False,
    )  # fmt: skip
    assert not walk._model.spec.has_dead_ends
    assert ipi.solve(walk).value == pytest.approx(np.where(np.arange(n) < 778, 2, np.inf))


def test_a_process_stays_in_a_dead_end(tmp_path):
    mdp = cake(3000)
    assert ipi.simulate(mdp, lambda left: 1, start=2, steps=4).states.tolist() == [[2, 1, 0, 0, 0]]
    mdp.save(tmp_path / "cake.npz")
    assert np.array_equal(ipi.solve(ipi.load(tmp_path / "cake.npz"), horizon=2).value, ipi.solve(mdp, horizon=2).value)


@pytest.mark.parametrize("seed", range(6))
def test_discounts_above_one_that_multiply_to_zero(seed):
    P, g = random_model(seed, n=15, density=0.6)
    discounts = np.where(np.arange(15)[:, None] < 3, 1.3, np.random.default_rng(seed).uniform(0.5, 0.8, g.shape))
    mdp, expected = make(P, g, discounts), iterated(P, g, discounts, 600)
    for keywords in ({}, {"ksp_type": "bcgs"}, {"method": "vi"}):
        solution = ipi.solve(mdp, **keywords)
        assert np.abs(solution.value - expected).max() <= solution.error_bound < 1e-6
    assert ipi.evaluate_policy(mdp, solution).value == pytest.approx(expected)
    assert ipi.solve(mdp, horizon=5).value == pytest.approx(iterated(P, g, discounts, 5))


def test_a_discount_above_one_until_a_target():
    n = 2000
    countdown = ipi.MDP.from_function(n, 1, lambda s, a: {max(s - 1, 0): 1}, lambda s, a: 1, 1.001)
    assert ipi.solve(countdown, target=[0]).value == pytest.approx((1.001 ** np.arange(n) - 1) / 0.001)


def test_a_value_that_may_be_infinite_is_refused():
    P, g = random_model(0)
    discounts = np.full(g.shape, 0.5)
    discounts[:, 0] = 1.01
    for discount in (1.01, discounts):
        with pytest.raises(ipi.ModelError, match="cannot be shown to be finite"):
            ipi.solve(make(P, g, discount))


@pytest.mark.parametrize("dead", range(7000, 7004))
def test_a_dead_end_that_only_some_probes_of_an_unstored_model_meet(dead):
    """With several discounts, the solve probes another model, which has one state more."""
    mdp = ipi.MDP.from_shocks(
        lambda x, back, _: np.maximum(x - back, 0),
        {},
        costs=lambda x, back, _: np.where(x == dead, np.inf, 1.0),
        discount=lambda x, back: np.where(back, 0.6, 0.5),
        state_space={"x": 9000},
        action_space={"back": [0, 2]},
        store=False,
    )
    expected = np.where(np.arange(9000) == dead, np.inf, 2.0)
    assert np.flatnonzero(~np.isfinite(ipi.error_bounds(mdp, np.zeros(9000)))).tolist() == [dead]
    assert ipi.solve(mdp).value == pytest.approx(expected)
