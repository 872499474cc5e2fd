"""``monotone``."""

import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc import gallery
from ipi_petsc.mdp import model_of
from ipi_petsc.solver import promise
from reference import assert_close
from unexpanded_models import Plant


def tracker(aim, n=200, **keywords):
    """It pays for choosing anything but ``aim`` of the state, and then starts anew from state 0."""
    P, keywords = np.eye(n)[:1], {"monotone": True, "n_actions": n, **keywords}
    return ipi.MDP.from_post_decision(lambda s, a: 0 * s, P, lambda s, a: 1.0 + np.abs(a - aim(s)), 0.5, **keywords)


@pytest.fixture
def too_large_to_search(monkeypatch):
    """A small model then goes the way of one whose full search would take long."""
    monkeypatch.setattr(promise, "_A_SECOND", 0)
    monkeypatch.setattr(promise, "_CHEAP_SHARE", 0)


def test_the_search_sees_few_pairs(too_large_to_search):
    plant, asked = Plant(0, 4000, 2, 4000), []
    costs, plant.costs = plant.costs, lambda s, a: (asked.append(len(s)), costs(s, a))[1]
    assert ipi.solve(plant.build("computed monotone")).converged
    assert sum(asked) < 4000 * 8000 / 4


def test_one_full_search_frees_the_answer_of_the_promise():
    plant, asked = Plant(0, 1000, 2, 1000), []
    costs, plant.costs = plant.costs, lambda s, a: (asked.append(len(s)), costs(s, a))[1]
    solution = ipi.solve(plant.build("computed monotone"))
    assert solution.monotone is None and "promise" not in solution.reason and 1 < sum(asked) / (1000 * 2000) < 1.2


def queue(capacity, discount_rate, **keywords):
    """Sennott's, with three speeds. At the value of "always slow" the greedy policy falls at the last states."""
    speed, price = np.array([2.0, 4, 8]), np.array([9.0, 13, 21])
    return ipi.MDP.from_shocks(
        lambda n, a, move: np.clip(n + move, 0, capacity),
        {"move": ([1, -1], lambda n, a: [3, speed[a]])},
        costs=lambda n, a, move: n + price[a] * (n > 0),
        state_space={"n": capacity + 1},
        action_space={"a": 3},
        continuous_time=True,
        discount_rate=discount_rate,
        **keywords,
    )


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("store", [True, False])
@pytest.mark.parametrize("question", [{}, {"method": "pi"}, {"atol": 1e-2}, {"criterion": "average"}], ids=str)
def test_a_true_promise_is_kept_although_a_rough_values_policy_falls(question, store, is_large, request):
    if is_large:
        request.getfixturevalue("too_large_to_search")
    for capacity in (48, 2000):
        rate = None if "criterion" in question else 0.1 * 48 / capacity
        full = ipi.solve(queue(capacity, rate), **question)
        assert (np.diff(full.policy) >= 0).all()
        found = ipi.solve(queue(capacity, rate, monotone=True, store=store), **question)
        assert found.converged and found.policy[1:].tolist() == full.policy[1:].tolist()


def test_the_answer_says_what_it_rests_on(command, too_large_to_search):
    solution = ipi.solve(gallery.savings(30, 3))
    assert solution.monotone == solution.stats()["monotone"] == "wealth" and "promise" in solution.reason
    assert "never falls as wealth rises" in command("-model savings -points 30").stdout
    assert ipi.solve(gallery.inventory(9, 3)).monotone is None


@pytest.mark.parametrize("store", [True, False])
def test_a_broken_promise_names_a_state(store):
    for question in ({}, {"method": "pi"}, {"method": "vi"}, {"criterion": "average"}, {"horizon": 2}):
        with pytest.raises(ipi.ModelError, match=r"monotone='state' is broken at state 77: action 3 is better by"):
            ipi.solve(tracker(lambda s: np.where(s == 77, 3, s), store=store), **question)
    with pytest.raises(ipi.ModelError, match="is broken at state .* number the actions the other way"):
        ipi.solve(tracker(lambda s: 4999 - s, 5000, store=False))


def test_a_sample_notices_a_broken_promise(too_large_to_search):
    test_a_broken_promise_names_a_state(False)


def test_error_bounds_search_everything():
    """The one state that breaks the promise is not in the sample, and is hidden from its neighbouring actions."""

    def costs(s, a):
        return np.where((s == 1235) & (a == 0), 0.0, 1.0 + np.abs(a - s))

    P = np.eye(3000)[:1]
    mdp = ipi.MDP.from_post_decision(lambda s, a: 0 * s, P, costs, 0.5, n_actions=3000, store=False, monotone=True)
    assert ipi.error_bounds(mdp, np.full(3000, 2.0))[1235] >= 1
    assert ipi.greedy_policy(mdp, np.full(3000, 2.0))[1235] == 0


@pytest.mark.parametrize("seed", range(20))
def test_ties_and_gaps_among_the_actions(seed):
    """Some best policy is monotone. Other actions tie with it, or are unavailable, at random."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 40, size=2)
    costs = rng.choice([1.0, 2.0, np.inf], size=(n, m), p=[0.3 * (seed % 2), 0.3, 0.7 - 0.3 * (seed % 2)])
    costs[np.arange(n), np.sort(rng.integers(m, size=n))] = 1
    for store in (True, False):
        mdp = ipi.MDP.from_post_decision(np.zeros((n, m), int), np.eye(n)[:1], costs, 0.5, store=store, monotone=True)
        assert_close(ipi.solve(mdp).value, np.full(n, 2.0))


def test_the_axis_rises_by_its_points_and_may_be_any():
    space = {"mood": ["low", "high"], "x": np.arange(100)[::-1]}
    falling = tracker(lambda s: 99 - s % 100 + s // 100, state_space=space, monotone="x")
    assert_close(ipi.solve(falling).value, np.full(200, 2.0))


def test_new_costs_need_a_new_promise():
    def falling(s, a):
        return np.abs(199.0 - s - a)

    mdp = tracker(lambda s: s, store=False)
    solution = ipi.solve(mdp.with_costs(falling))
    assert solution.monotone is None and list(solution.policy) == list(range(199, -1, -1))
    assert model_of(mdp.with_rewards(lambda s, a: -np.abs(s - a), monotone=True)).search.monotone == "state"
    with pytest.raises(ipi.ModelError, match="is broken"):
        ipi.solve(mdp.with_costs(falling, monotone=True))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"monotone": "x"}, "there is no state_space"),
        ({"monotone": "z", "state_space": {"x": 100, "y": 2}}, "not 'z': they are x, y"),
        ({"monotone": 0, "state_space": {"x": 100, "y": 2}}, "must be the name of an axis"),
        ({"state_space": {"x": 100, "y": 2}}, "must name one of the axes"),
    ],
)
def test_bad_axes(keywords, message):
    with pytest.raises(ipi.ModelError, match=message):
        tracker(lambda s: s, **keywords)
