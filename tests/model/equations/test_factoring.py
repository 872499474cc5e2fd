"""The structure that from_shocks finds, against the same model written out by a plain loop."""

import itertools
import pickle

import numpy as np
import pytest

import ipi_petsc as ipi
from structured_models import DependenceGraph, Shop, factoring_however_small, iterated_value

SHOP = Shop()
VALUE = np.random.default_rng(0).random(4410)


@pytest.mark.parametrize("store", [True, False])
@pytest.mark.parametrize(("interpolate", "episodes"), list(itertools.product([False, True], repeat=2)))
def test_the_found_form_equals_the_written_out_one(interpolate, episodes, store):
    factored = 0
    for seed in range(12):
        graph = DependenceGraph(seed, interpolate, episodes)
        transitions, costs = graph.written_out()
        n = len(costs)
        with factoring_however_small():
            mdp = graph.model(store=store)
        factored += "factored into" in repr(mdp)
        states, actions, rows, found_costs = mdp.to_pairs()[:4]
        is_live = states < n
        assert [*zip(states[is_live], actions[is_live], strict=True)] == [
            *zip(*np.nonzero(costs < np.inf), strict=True)
        ]
        assert found_costs[is_live] == pytest.approx(costs[costs < np.inf], abs=1e-12), seed
        assert rows.toarray()[is_live, :n] == pytest.approx(transitions[costs < np.inf], abs=1e-12), seed
        assert ipi.solve(mdp).value[:n] == pytest.approx(iterated_value(transitions, costs, 0.9), abs=1e-7), seed
    assert factored >= 6


@pytest.mark.parametrize("store", [True, False])
def test_axes_that_move_together_need_not_be_neighbours(store):
    mdp = SHOP.model(store=store)
    assert "factored into stock and season (" in repr(mdp) and "x due (sure)" in repr(mdp)
    assert ipi.q_values(mdp, VALUE) == pytest.approx(SHOP.q_values(VALUE), rel=1e-13)
    for options in ({}, {"ksp_type": "gmres"})[: 1 + store]:
        value = ipi.solve(mdp, **options).value
        assert SHOP.q_values(value).min(axis=1) == pytest.approx(value, rel=1e-7)


def test_a_found_model_is_saved_pickled_and_simulated(tmp_path):
    mdp = SHOP.model()
    mdp.save(tmp_path / "shop.npz")
    for copy in (ipi.load(tmp_path / "shop.npz"), pickle.loads(pickle.dumps(mdp))):
        assert np.array_equal(ipi.q_values(copy, VALUE), ipi.q_values(mdp, VALUE))
    assert pickle.loads(pickle.dumps(SHOP.model(store=False))).count()[0] == mdp.count()[0]
    runs = ipi.simulate(
        mdp, np.zeros(4410, int), start={"stock": 40, "due": 5, "season": 1}, steps=1, runs=4000, seed=1
    )
    stock, due, season = np.unravel_index(runs.states[:, 1], (49, 30, 3))
    assert not due.any() and np.bincount(season) / 4000 == pytest.approx(SHOP.SEASONS[1], abs=0.03)
    assert (45 - stock - season).mean() == pytest.approx(SHOP.BY_SEASON[1] @ SHOP.DEMANDS, abs=0.1)


def test_verbose_says_what_was_found(capsys):
    ipi.solve(SHOP.model(), verbose=True)
    assert "factored into stock and season" in capsys.readouterr().err


def raising_if_too_much(now, order, shock):
    assert ((now.stock + now.due + order <= SHOP.SHELF) | (order == 0)).all()
    return SHOP.on_shelf(now, order, shock)


def warning_if_too_much(now, order, shock):
    stock, due, season = SHOP.on_shelf(now, order, shock)
    return stock, due + 0 * np.sqrt(np.where(order > 0, SHOP.SHELF - now.stock - order, 0)), season


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("store", [True, False])
@pytest.mark.parametrize("step", [raising_if_too_much, warning_if_too_much])
def test_the_faults_of_step_at_unavailable_pairs_do_not_count(step, store):
    assert ipi.q_values(SHOP.model(step, store=store), VALUE) == pytest.approx(SHOP.q_values(VALUE), rel=1e-13)


@pytest.mark.parametrize("store", [True, False])
def test_a_fault_at_one_available_pair_names_it_and_the_shock(store):
    def step(now, order, shock):
        stock, due, season = SHOP.on_shelf(now, order, shock)
        return np.where((now.stock == 17) & (now.due == 4) & (shock.demand == 7), 49, stock), due, season

    with pytest.raises(ipi.ModelError, match=r"stock=17, due=4, season=0.*order=0.*demand=7.*49"):
        ipi.solve(SHOP.model(step, store=store))


def test_a_function_that_branches_on_its_whole_input_is_not_taken_by_its_first_shapes():
    """It skips the work where no stock is high, and so seems on the mesh's corner not to depend on the order."""

    def step(now, order, shock):
        stock, due, season = SHOP.on_shelf(now, order, shock)
        if (now.stock > 30).any():
            stock = np.where((now.stock > 30) & (order == 3), 0, stock)
        return stock, due, season

    def always(now, order, shock):
        stock, due, season = SHOP.on_shelf(now, order, shock)
        return np.where((now.stock > 30) & (order == 3), 0, stock), due, season

    found = ipi.q_values(SHOP.model(step), VALUE)
    assert found == pytest.approx(ipi.q_values(SHOP.model(always), VALUE), rel=1e-13)
    assert found != pytest.approx(SHOP.q_values(VALUE), rel=1e-6)


def test_a_function_for_flat_blocks_only_still_works():
    def step(now, order, shock):
        stock, due, season = np.broadcast_arrays(*SHOP.on_shelf(now, order, shock))
        return tuple(axis.reshape(len(order), 12, 3) for axis in (stock, due, season))

    mdp = SHOP.model(step)
    assert "factored" not in repr(mdp) and ipi.q_values(mdp, VALUE) == pytest.approx(SHOP.q_values(VALUE), rel=1e-13)


@pytest.mark.parametrize(
    "cost",
    [
        lambda now, order, shock: np.max([now.stock, now.due]) + 0 * order,
        lambda now, order, shock: (now.season > 0).any() + order,
        lambda now, order, shock: now.stock - now.stock.min() + order + now.due + now.season,
    ],
)
def test_a_cost_that_mixes_states_is_still_refused(cost):
    with pytest.raises(ipi.ModelError, match="another answer"):
        SHOP.model(cost=cost)


def test_trials_use_up_no_random_numbers():
    rng = np.random.default_rng(0)
    mdp = SHOP.model(cost=lambda now, order, shock: rng.random(order.shape))
    assert np.array_equal(mdp.to_pairs()[3], np.random.default_rng(0).random(4410 * 30))


def test_a_step_that_couples_everything_is_written_out():
    def step(now, order, shock):
        return (now.stock + now.due + now.season + order + shock.demand + shock.season) % 49, 0, 0

    assert "factored" not in repr(SHOP.model(step))
