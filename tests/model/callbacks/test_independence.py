"""A function that mixes the pairs of a block."""

import numpy as np
import pytest

import ipi_petsc as ipi

AXES = {"state_space": {"x": 60, "y": 50}, "action_space": {"a": 3}, "discount": 0.5}


def stay(s, a, *w):
    return s


def mixed_cost(s, a, *w):
    return np.max([s.x, a])


def mixed_step(s, a, *w):
    return np.min([s.x, 59 + 0 * a]), s.y


@pytest.mark.parametrize("store", [True, False])
@pytest.mark.parametrize(
    "build",
    [
        lambda **how: ipi.MDP.from_shocks(stay, {}, mixed_cost, **how),
        lambda **how: ipi.MDP.from_shocks(mixed_step, {}, lambda s, a, w: 1, **how),
        lambda **how: ipi.MDP.from_shocks(stay, {}, lambda s, a, w: 1.0 * (s.y > 25).any(), **how),
        lambda **how: ipi.MDP.from_post_decision(stay, {}, mixed_cost, coordinates=True, **how),
        lambda **how: ipi.MDP.from_post_decision(mixed_step, {}, lambda s, a: 1, coordinates=True, **how),
        lambda **how: ipi.MDP.from_shocks(stay, {}, lambda s, a, w: 1, **how).with_costs(mixed_cost),
        lambda **how: ipi.MDP.from_function(
            None,
            None,
            lambda s, a: ([1.0], (np.min([s.x, 59 + a]), 0)),
            lambda s, a: 1,
            vectorized=True,
            coordinates=True,
            **how,
        ),
    ],
)
def test_it_is_refused(build, store):
    with pytest.raises(ipi.ModelError, match="np.maximum"):
        build(store=store, **AXES)


def test_mixing_within_a_state_warns():
    with pytest.warns(ipi.InputWarning, match="gets this pair alone"):
        ipi.MDP.from_shocks(stay, {}, lambda s, a, w: np.max([a, 0 * a]), **AXES)


@pytest.mark.filterwarnings("error")
def test_a_stored_model_may_be_drawn_at_random():
    rng = np.random.default_rng(0)
    mdp = ipi.MDP.from_shocks(stay, {}, lambda s, a, w: rng.random(a.shape), **AXES)
    assert np.array_equal(mdp.to_pairs()[3], np.random.default_rng(0).random(9000))


DEMAND = {"demand": ([0, 1, 2], [0.2, 0.3, 0.5])}


def mixed_sales(s, a, demand):
    return np.min(np.broadcast_arrays(s.x, demand))  # 0 in every block


@pytest.mark.parametrize("store", [True, False])
@pytest.mark.parametrize(
    "build",
    [
        lambda **how: ipi.MDP.from_shocks(stay, DEMAND, mixed_sales, **how),
        lambda **how: ipi.MDP.from_shocks(
            lambda s, a, w: (s.x - mixed_sales(s, a, w), s.y), DEMAND, lambda *_: 1, **how
        ),
        lambda **how: ipi.MDP.from_shocks(stay, DEMAND, lambda s, a, w: np.where(a, np.inf, np.max([w, 0 * w])), **how),
        lambda **how: ipi.MDP.from_shocks(stay, DEMAND, lambda s, a, w: 1, **how).with_costs(mixed_sales),
    ],
)
def test_mixing_the_values_of_a_shock_warns(build, store):
    with pytest.warns(ipi.InputWarning, match="demand=.*gets this outcome alone"):
        build(store=store, **AXES)


@pytest.mark.filterwarnings("error")
def test_a_payoff_for_each_value_may_be_drawn_at_random_or_listed():
    rng = np.random.default_rng(0)
    ipi.MDP.from_shocks(stay, DEMAND, lambda s, a, w: rng.random(w.shape), **AXES)
    listed = ipi.MDP.from_shocks(stay, DEMAND, lambda s, a, w: np.array([[0.0, 10, 20]]), **AXES)
    assert listed.to_pairs()[3] == pytest.approx(13)
