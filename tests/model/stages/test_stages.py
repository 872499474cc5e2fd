"""Stating, changing and saving models that have stages."""

import pickle

import numpy as np
import pandas as pd
import pytest

import ipi_petsc as ipi
from staged_models import FORMS, Drawn, life_cycle, reservoir

pytestmark = pytest.mark.filterwarnings("ignore:.*has no available action")


def walk(stages=None, n=30, **changes):
    keywords = {
        "step": lambda s, a, w: np.clip(s.x + a + w, 0, n - 1),
        "shocks": {"w": ([-1, 0], [0.5, 0.5])},
        "costs": lambda s, a, w: s.x + a,
        "state_space": {"x": n},
        "action_space": {"a": 2},
        "stages": stages or {"year": range(2000, 2400)},
    }
    return ipi.MDP.from_shocks(**keywords | changes)


def is_there(s, a):
    return (s.year == 2123) & (s.x == 17) & (a == 1)


@pytest.mark.parametrize("n", [30, 3000])
@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"costs": lambda s, a, w: np.where(is_there(s, a), np.nan, 1)}, "the cost is nan"),
        ({"step": lambda s, a, w: np.where(is_there(s, a), -4, s.x)}, "-4 is not a point"),
        ({"shocks": {"w": ([-1, 0], lambda s, a: [0.5, 0.5 + is_there(s, a)])}}, "sum to 2"),
        ({"discount": lambda s, a: 0.9 - is_there(s, a)}, "the discount is -"),
    ],
)
def test_a_fault_names_the_stage_the_state_and_the_action(changes, complaint, n):
    with pytest.raises(
        ipi.ModelError, match=rf"stage 3 \(year=2123\), state 17 \(x=17\), action 1 \(a=1\).*{complaint}"
    ):
        ipi.solve(walk({"year": range(2120, 2128)}, n, **changes))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: walk(5), "stages must name one axis"),
        (lambda: walk({"x": 5}), "cannot be called 'x'"),
        (lambda: walk(periodic="yes"), "periodic must be True or False"),
        (lambda: walk(continuous_time=True), "continuous time"),
        (lambda: walk(step=lambda s, a, w: (s.x, s.year)), r"a coordinate on each of the axes \(x\)"),
        (lambda: walk(costs=lambda s, a, w: s.x + s.year - s.year.min()), "another answer"),
        (lambda: ipi.MDP.from_function(2, 1, print, print, stages={"t": 2}), "coordinates=True"),
        (lambda: ipi.MDP.from_function(2, 1, print, print, periodic=True), "needs stages"),
        (lambda: ipi.MDP.from_stages([]), "at least one"),
        (lambda: ipi.MDP.from_stages([ipi.gallery.forest(), None]), "stage 1 must be an MDP"),
        (
            lambda: ipi.MDP.from_stages([ipi.gallery.forest(3), ipi.gallery.forest(4)]),
            "stage 1 has 4 and stage 0 has 3",
        ),
        (lambda: ipi.MDP.from_stages([ipi.gallery.forest(), ipi.gallery.forest().with_costs([1] * 3)]), "has costs"),
        (lambda: ipi.q_values(walk(), 0), r"mdp.stage\(0\)"),
        (lambda: walk().save("walk.csv"), "only .npz holds stages"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ipi.InputError if "npz" not in message else ipi.OutputError, match=message):
        make()


def test_stages_by_name_with_data_in_pandas():
    prices = pd.Series({"winter": 3.0, "spring": 1.0, "summer": 0.5})
    by_name = walk(
        {"season": prices.index},
        costs=lambda s, a, w: s.x * prices[s.season],
        discount=lambda s, a: 1 / prices[s.season],
    )
    assert by_name.stages["season"].tolist() == list(prices.index) and by_name.stage(-1).discount == 2
    value = 0
    for price in prices[::-1]:
        value = price * np.arange(30) + (value + np.append(np.ravel(value)[:1], np.ravel(value)[:-1])) / 2 / price
    assert ipi.solve(by_name).value == pytest.approx(value)


@pytest.mark.parametrize("n", [30, 3000])
def test_functions_that_take_one_stage_at_a_time(n):
    rates = [0.1 * year for year in range(9)]
    plain = walk(
        {"year": 9},
        n,
        step=lambda s, a, w: np.clip(s.x + w + (a if s.year < 5 else -a), 0, n - 1),
        shocks={"w": ([-1, 1], lambda s, a: [rates[s.year], 1 - rates[s.year]])},
        costs=lambda s, a, w: s.x * rates[s.year] + a,
    )
    with_arrays = walk(
        {"year": 9},
        n,
        step=lambda s, a, w: np.clip(s.x + w + np.where(s.year < 5, a, -a), 0, n - 1),
        shocks={"w": ([-1, 1], lambda s, a: [0.1 * s.year, 1 - 0.1 * s.year])},
        costs=lambda s, a, w: s.x * 0.1 * s.year + a,
    )
    assert ipi.solve(plain).stage_values == pytest.approx(ipi.solve(with_arrays).stage_values)


def test_the_functions_keep_what_they_read():
    prices = np.ones(400)
    mdp = walk(costs=lambda s, a, w: prices[s.year - 2000], discount=lambda s, a: prices[s.year - 2000])
    prices[:] = 7
    assert ipi.solve(mdp).value == pytest.approx(np.full(30, 400))
    assert ipi.solve(pickle.loads(pickle.dumps(mdp))).value == pytest.approx(np.full(30, 400))


@pytest.mark.parametrize("form", ["shocks", "listed"])
@pytest.mark.filterwarnings("ignore:.*which stays unavailable")
def test_other_payoffs_and_discounts(form):
    drawn = Drawn.of(0)
    mdp, other = drawn.build(form), Drawn.of(0)
    other.rewards = table = np.where(np.isinf(drawn.rewards), -np.inf, np.random.default_rng(1).random((5, 7, 3)))
    changed = mdp.with_rewards(lambda s, a, *_: table[s[-1], s.x, a], coordinates=True)
    assert ipi.solve(changed).stage_values == pytest.approx(other.backward())
    other.discounts = 0.5 + 0.1 * np.arange(5).reshape(5, 1, 1)
    assert ipi.solve(changed.with_discount(lambda s, a: 0.5 + 0.1 * s[-1])).value == pytest.approx(other.backward()[0])
    other.rewards = np.where(np.isinf(drawn.rewards), -np.inf, -np.arange(7.0)[:, None])
    other.discounts = drawn.discounts
    for costs, keywords in ((np.arange(7), {}), (lambda s, a: s, {"coordinates": False})):
        assert ipi.solve(mdp.with_costs(costs, **keywords)).value == pytest.approx(-other.backward()[0])
    drawn.discounts = np.full((1, 1, 1), 0.3)
    assert ipi.solve(mdp.with_discount(0.3)).value == pytest.approx(drawn.backward()[0])


@pytest.mark.parametrize("form", FORMS)
def test_files_keep_the_stages(form):
    for periodic in (False, True):
        mdp = Drawn.of(4, discount="pair" if periodic else "stage", dead_ends=1, ending=periodic).build(form, periodic)
        mdp.save("model.npz")
        loaded, solution = ipi.load("model.npz"), ipi.solve(mdp)
        assert loaded.stages == mdp.stages and loaded.periodic == periodic
        assert ipi.solve(loaded).stage_values == pytest.approx(solution.stage_values)
        solution.save("solution.npz")
        pd.testing.assert_frame_equal(
            ipi.load_solution("solution.npz").to_frame(stage="all"), solution.to_frame(stage="all")
        )


def test_a_file_keeps_factors_and_the_promise():
    life = life_cycle(ages=3, monotone={"wealth": "saved"})
    life.save("life.npz")
    assert ipi.solve(ipi.load("life.npz")).stage_values == pytest.approx(ipi.solve(life).stage_values)


def test_a_stage_at_a_time_fits_where_all_would_not():
    assert ipi.solve(reservoir(months=20_000, levels=30), horizon=20_000, keep_stages=False).converged


def test_a_policy_that_is_held_at_an_end_draws_a_warning():
    growing = walk({"year": 40}, step=lambda s, a, w: s.x + 0.5 + w * 0, interpolate=True)
    with pytest.warns(ipi.InputWarning, match="beyond the upper end of the axis 'x'"):
        ipi.solve(growing)
