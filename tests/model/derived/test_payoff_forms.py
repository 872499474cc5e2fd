"""``with_costs`` takes the kind of function that the model was built with, and still what it always took."""

import pickle
import warnings

import numpy as np
import pytest

import ipi_petsc as ipi
from tests.model.constructors import test_chains, test_from_shocks
from tests.model.spaces import test_spaces

pytestmark = pytest.mark.filterwarnings("error::ipi_petsc.InputWarning")


def payoffs(mdp):
    return mdp.to_pairs()[3]


@pytest.mark.parametrize("store", [True, False])
def test_the_function_that_built_a_model_reprices_it(store):
    for mdp, function in (
        (test_from_shocks.shop(store=store), test_from_shocks.cost),
        (test_spaces.walk(n=50, store=store), test_spaces.cost),
        (test_spaces.walk(n=50, vectorized=True, store=store), test_spaces.cost),
        (test_chains.household(store=store), lambda *point: -test_chains.utility(*point)),
    ):
        again = pickle.loads(pickle.dumps(mdp.with_discount(0.5))).with_costs(lambda *x, f=function: 3 * f(*x))
        sign = -1 if mdp.maximize else 1
        assert np.allclose(payoffs(again), 3 * sign * payoffs(mdp), rtol=1e-14)
        assert np.allclose(payoffs(again.with_rewards(lambda *x, f=function: -f(*x))), -sign * payoffs(mdp))


def test_scalar_functions_points_and_objects():
    plain = ipi.MDP.from_function(3, 2, lambda s, a: {s: 1}, lambda s, a: 0)
    assert payoffs(plain.with_costs(lambda s, a: 7 if s > a else 1)).tolist() == [1, 1, 7, 1, 7, 7]
    space = {"x": [5, 6], "y": ["a", "b"]}
    named = ipi.MDP.from_function(None, 1, lambda s, a: {s: 1}, lambda s, a: 0, state_space=space, coordinates=True)
    assert payoffs(named.with_costs(lambda s, a: s.x if s.y == "a" else 0)).tolist() == [5, 0, 6, 0]
    assert payoffs(named.with_costs(lambda s, a: s)).tolist() == [0, 1, 2, 3]
    words = ipi.MDP.from_reachable(["a", "bbb"], lambda s: ["go"], lambda s, a: {s: 1}, lambda s, a: 0)
    assert payoffs(words.with_costs(lambda s, a: len(s + a))).tolist() == [3, 5]


def test_where_both_readings_work_numbers_win_with_a_warning():
    farm = ipi.MDP.from_function(
        None, 1, lambda s, a: {s: 1}, lambda s, a: 0, state_space={"herd": [0, 5, 10]}, coordinates=True
    )
    with pytest.warns(ipi.InputWarning, match="got arrays of the numbers.*coordinates=True"):
        assert payoffs(farm.with_costs(lambda herd, a: herd)).tolist() == [0, 1, 2]
    with warnings.catch_warnings(record=True) as caught:
        assert payoffs(farm.with_costs(lambda herd, a: herd, coordinates=True)).tolist() == [0, 5, 10]
        assert payoffs(farm.with_costs(lambda herd, a: herd, coordinates=False)).tolist() == [0, 1, 2]
    assert not caught


def test_a_loaded_model_gives_points_when_asked():
    (mdp := test_spaces.walk(n=50)).save("m.npz")
    assert np.array_equal(payoffs(ipi.load("m.npz").with_costs(test_spaces.cost, coordinates=True)), payoffs(mdp))


def test_a_difference_outside_the_sample_is_not_silent():
    def herds(points):
        space = {"herd": points}
        return ipi.MDP.from_function(None, 1, lambda s, a: {s: 1}, lambda s, a: 0, state_space=space, coordinates=True)

    farm = herds(range(0, 15_000, 5))
    for size in (35, 40, 45, 50):
        with pytest.warns(ipi.InputWarning, match="may give other costs for points"):
            farm.with_costs(lambda herd, a, size=size: herd == size)
    assert payoffs(herds(range(3000)).with_costs(lambda herd, a: herd == 35)).argmax() == 35


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("vectorized", [False, True])
def test_the_models_own_function_is_called_as_it_was(vectorized):
    def cost_at(price):
        return lambda herd, a: price * herd

    moves = (lambda s, a: ([1.0], s[:, None])) if vectorized else (lambda s, a: {s: 1})
    how = {"coordinates": True, "vectorized": vectorized, "state_space": {"herd": [10, 20]}}
    mdp = ipi.MDP.from_function(None, 1, moves, cost_at(1), 0.5, **how)
    assert ipi.solve(mdp.with_costs(cost_at(2))).value == pytest.approx([40, 80])
