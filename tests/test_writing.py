"""Post-decision models, named states, exploration and new costs, each against its expanded twin."""

import dataclasses
import gc
import pickle
import tracemalloc
import warnings
import weakref
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from ipi_petsc import gallery
from ipi_petsc.analysis import analyze
from ipi_petsc.mdp import model_of
from ipi_petsc.model.transitions.shared import SharedRows
from reference import METHODS, assert_close, dense_form, make, optimal_value, random_model

DATA = Path(__file__).parent / "data"


def compact(seed, n=9, m=4, r=6):
    rng = np.random.default_rng(seed)
    rows = rng.random((r, n)) * (rng.random((r, n)) < 0.3)
    rows[np.arange(r), rng.integers(n, size=r)] += 0.2
    costs = rng.random((n, m)) + 0.1
    costs[:, 1:][rng.random((n, m - 1)) < 0.3] = np.inf
    return rng.integers(r, size=(n, m)), rows / rows.sum(axis=1, keepdims=True), costs


def check_twins(seed, methods=METHODS):
    after, rows, costs = compact(seed)
    shared, twin = ipi.MDP.from_post_decision(after, rows, costs, 0.9), make(rows[after], costs)
    expected = optimal_value(rows[after], costs, 0.9)
    for settings in methods:
        assert_close(ipi.solve(shared, **settings).value, expected, 1e-7)
    for question in (
        {"horizon": 5},
        {"target": [2]},
        {"criterion": "max_reach", "target": [1, 5]},
        {"criterion": "min_reach", "target": [1, 5]},
        {"criterion": "average"},
    ):
        ours, theirs = (ipi.solve(model.with_discount(1), **question) for model in (shared, twin))
        part = "value" if ours.gain is None else "gain"
        np.testing.assert_allclose(getattr(ours, part), getattr(theirs, part), 1e-7)
    assert_close(ipi.bellman(shared, expected + 1), expected + 0.9)
    assert (ipi.error_bounds(shared, expected + 1e-3) >= 0.999e-3).all()

    ending = ipi.MDP.from_post_decision(after, rows / 2, costs, 1, substochastic=True)
    assert_close(ipi.solve(ending).value, [*optimal_value(rows[after], costs, 0.5), 0])
    for names in (["m.npz"], ["m.csv"], ["m.umb"], ["P.bin", "g.bin"]):
        shared.save(*names)
        assert_close(ipi.solve(ipi.load(*names, discount=0.9)).value, expected)
    assert model_of(ipi.load("m.npz")).fingerprint() == model_of(shared).fingerprint() != model_of(ending).fingerprint()
    assert model_of(ipi.MDP.from_pairs(**shared.to_pairs())).fingerprint() == model_of(twin).fingerprint()


@pytest.mark.parametrize("seed", range(12))
def test_post_decision_models_equal_their_expanded_twins(seed):
    check_twins(seed, METHODS if seed < 2 else [{}])
    after, rows, costs = compact(seed, n=4)
    ours, theirs = analyze(ipi.MDP.from_post_decision(after, rows, costs, 0.9)), analyze(make(rows[after], costs))
    assert (ours.classification, ours.classes) == (theirs.classification, theirs.classes)


def test_a_solve_leaves_no_cycle_that_holds_the_model():
    gc.disable()
    try:
        rows = weakref.ref(model_of(mdp := gallery.savings(150, 5)).transitions)
        assert ipi.solve(mdp).inner_iterations
        del mdp
        assert rows() is None
    finally:
        gc.enable()


def test_functions_arrays_and_broadcasts_give_one_model():
    after, rows, costs = compact(0)
    expected = model_of(ipi.MDP.from_post_decision(after, rows, costs, 0.9)).fingerprint()
    junk = np.where(costs < np.inf, after, np.nan)
    for given, payoffs in (
        (lambda s, a: junk[s, a], costs),
        (junk, lambda s, a: costs[s, a]),
        (np.where(costs < np.inf, after, -1).astype(np.int8), pd.DataFrame(costs).iloc[::-1]),
        (lambda s, a: after[s, a], lambda s, a: costs[s, a]),
    ):
        assert (
            model_of(ipi.MDP.from_post_decision(given, sp.coo_matrix(rows), payoffs, 0.9, n_actions=4)).fingerprint()
            == expected
        )
    by_action = ipi.MDP.from_post_decision([[0, 2]], rows, rewards=costs[:, 0], discount=0.5)
    assert_close(ipi.solve(by_action).value, -optimal_value(rows[[[0, 2]] * 9], -costs[:, [0, 0]], 0.5))


@pytest.mark.parametrize(
    "use",
    [
        ipi.solve,
        lambda mdp: ipi.solve(mdp, "opi"),
        lambda mdp: ipi.solve(mdp, criterion="average"),
        lambda mdp: ipi.solve(mdp.with_discount(1), target=[0]),
        lambda mdp: ipi.solve(mdp, criterion="min_reach", target=[0]),
        lambda mdp: ipi.solve(mdp, horizon=3).to_frame(runner_up=True, mdp=mdp),
        lambda mdp: analyze(mdp, dense_limit=0),
        lambda mdp: (mdp.save("m.npz"), ipi.load("m.npz")),
    ],
)
def test_nothing_expands_shared_rows(use):
    rng, n = np.random.default_rng(0), 300
    arrays = rng.integers(n, size=(n, n)), rng.dirichlet(np.ones(n), n), rng.random((n, n)) + 1
    use(ipi.MDP.from_post_decision(*arrays, 0.9))  # imports and compiles
    tracemalloc.start()
    use(ipi.MDP.from_post_decision(*arrays, 0.9))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * n**3 / 10


def changed(array, place, number):
    array = np.array(array, dtype=type(number))
    array[place] = number
    return array


AFTER, ROWS, COSTS = np.array([[0, 1], [1, 2]]), np.array([[1, 0], [0.5, 0.5], [0, 1]]), np.ones((2, 2))


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        (
            (changed(AFTER, (1, 0), 3), ROWS, COSTS),
            {},
            "state 1, action 0: after is 3, out of range: P has rows 0 to 2",
        ),
        ((changed(AFTER, (0, 1), -1), ROWS, COSTS), {}, "state 0, action 1: after is -1"),
        (
            (lambda s, a: 2 * s + a, ROWS, COSTS),
            {"state_space": {"x": [5, 6]}},
            r"state 1 \(x=6\), action 1: after is 3",
        ),
        ((changed(AFTER, (0, 1), 0.5), ROWS, COSTS), {}, "after must be whole numbers"),
        (
            (AFTER, changed(ROWS, (2, 0), 0.5), COSTS),
            {},
            "state 1, action 1: in row 2 of P, the probabilities sum to 1.5",
        ),
        ((AFTER, changed(ROWS, (1, 0), -1.0), COSTS), {}, "state 1, action 0: in row 1 of P, .* negative"),
        ((AFTER, ROWS, changed(COSTS, (1, 1), np.nan)), {}, "state 1, action 1: the cost is NaN"),
        ((AFTER, ROWS, changed(COSTS, 1, np.inf)), {}, "state 1 has no available action"),
        ((AFTER, ROWS.T, COSTS), {}, r"after has shape \(2, 2\), but the model has 3 states"),
        ((lambda s, a: s, ROWS, lambda s, a: a), {}, "give n_actions"),
        ((AFTER, ROWS, lambda s, a: s[7]), {}, "states 0 to 1: a callback raised IndexError"),
        (
            (AFTER, ROWS, COSTS),
            {"state_space": {"x": 2, "y": 3}},
            r"x \(2\) x y \(3\), make 6 states, but the model has 2",
        ),
        ((AFTER, ROWS, COSTS), {"state_space": {"x": [1, 1]}}, "the axis 'x' has the point 1 more than once"),
        ((AFTER, ROWS, COSTS), {"state_space": {"x": [1, "a"]}}, "the axis 'x' must be"),
        ((AFTER, ROWS, COSTS), {"state_space": {"x": {1, 2}}}, "the axis 'x' must be"),
        ((AFTER, ROWS, COSTS), {"state_space": {"value": 2}}, "cannot be called 'value'"),
        ((AFTER, ROWS, COSTS), {"state_space": [2]}, "must be a dict"),
        ((lambda s, a: a, ROWS, COSTS), {"coordinates": True}, "needs a state_space"),
    ],
)
def test_bad_compact_models(arguments, keywords, message):
    with pytest.raises(ipi.ModelError, match=message):
        ipi.MDP.from_post_decision(*arguments, 0.9, **keywords)


SPACE = {"level": [0.3, 0.2, 0.1], "mood": ["low", "high"]}


def test_callbacks_in_coordinates():
    P, g = np.zeros((3, 2, 2, 3, 2)), np.zeros((3, 2, 2))
    for level, mood, action in np.ndindex(3, 2, 2):
        P[level, mood, action, max(level - action, 0)] = 0.25, 0.75
        g[level, mood, action] = -SPACE["level"][level] * (1 + mood) + action / 8
    expected = optimal_value(P.reshape(6, 2, 6), g.reshape(6, 2), 0.9)

    def cost(state, action):
        return -state.level * (1 + (state.mood == "high")) + action / 8

    def raised(state, action):
        return np.minimum(state.level + 0.1 * action, 0.3 + 1e-16)  # off the grid by rounding

    def one(state, action):
        return {(raised(state, action), "low"): 0.25, (raised(state, action), "high"): 0.75}

    def many(state, action):
        return [[0.25, 0.75]], (raised(state, action)[:, None], [["low", "high"]])

    keywords = {"discount": 0.9, "state_space": SPACE, "coordinates": True}
    levels = np.kron(np.eye(3), [0.25, 0.75])
    for mdp in (
        ipi.MDP.from_function(None, 2, one, cost, **keywords),
        ipi.MDP.from_function(6, 2, many, cost, vectorized=True, **keywords),
        ipi.MDP.from_post_decision(lambda s, a: np.rint(3 - 10 * raised(s, a)), levels, cost, n_actions=2, **keywords),
    ):
        assert_close(ipi.solve(mdp).value, expected)
    assert mdp.state_space.index(0.1, "low") == 4
    assert ipi.solve(mdp, target=[(0.1, "high")]).target.nonzero()[0].tolist() == [5]
    with pytest.raises(
        ipi.ModelError, match=r"state 0 \(level=0.3, mood='low'\), action 0: 0.25 is not a point of the"
    ):
        ipi.MDP.from_function(None, 2, lambda s, a: {(0.25, "low"): 1}, cost, **keywords)


def test_axes_reach_files_and_tables(command):
    P, g = random_model(0, n=6)
    mdp = make(0.9 * P, g, state_space=SPACE, substochastic=True)
    mdp.save("m.npz")
    assert ipi.load("m.npz").state_space == SPACE
    command("-transitions m.npz -file_policy p.csv -file_solution s.npz -plot p.png")
    table, frame = pd.read_csv("p.csv"), ipi.load_solution("s.npz").to_frame()
    assert list(table) == ["state", *frame] == ["state", "level", "mood", "action", "value"]
    assert table.mood[:6].tolist() == frame.mood[:6].tolist() == ["low", "high"] * 3 and table.level.isna()[6]
    assert "0 outer" in command("-transitions m.npz -initial_value p.csv").stdout
    command("-model forest -file_policy p.csv")
    assert list(pd.read_csv("p.csv")) == ["state", "action", "value"]
    assert list(ipi.solve(gallery.forest()).to_frame()) == ["age", "action", "value"]
    assert make(P, g, state_labels=[(0, i) for i in range(6)]).state_labels[1] == "(0, 1)"


def test_reachable_states_keep_their_objects():
    def actions(state):
        return [("wait", None), ("take", 1)] if state[0] else [("wait", None)]

    def transitions(state, action):
        left, seen = state
        return {(left - 1, seen | {left}): 0.5, state: 0.5, "never": 0.0} if action[1] else {state: 1}

    mdp = ipi.MDP.from_reachable([(3, frozenset())], actions, transitions, rewards=lambda s, a: a[1] or 0, discount=1)
    solution = ipi.solve(mdp)
    assert_close(solution.value, [6, 4, 2, 0])
    assert solution.labelled_policy()[1, frozenset({2, 3})] == ("take", 1) and mdp.state_sets["init"].tolist() == [0]
    assert_close(ipi.evaluate_policy(mdp, solution.labelled_policy()).value, [6, 4, 2, 0])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Rmax")
        assert_close(ipi.solve(mdp, target=(2, frozenset({3}))).value[:2], [2, 0])
    mdp.save("m.npz"), solution.save("s.npz")
    assert ipi.load("m.npz").state_labels == mdp.state_labels
    assert ipi.load_solution("s.npz").labelled_policy() == solution.labelled_policy()


def test_reachable_numbers_and_points():
    P, g = random_model(3)
    mdp = ipi.MDP.from_reachable(
        7, lambda s: [2, 0, 1], lambda s, a: dict(enumerate(P[s, a])), lambda s, a: g[s, a], 0.9
    )
    assert model_of(mdp).fingerprint() == model_of(make(P, g)).fingerprint()

    def step(state, action):
        return {(min(state[0] + 1, 2), min(state[1] + action, 2)): 1}

    mdp = ipi.MDP.from_reachable(
        [(0, 0)], lambda s: (0, 1), step, lambda s, a: -s[1], 0.5, state_space={"x": 3, "y": 3}
    )
    frame = ipi.solve(mdp).to_frame()
    assert list(frame.index) == list(zip(frame.x, frame.y, strict=True)) and len(frame) == 6
    assert ipi.solve(mdp).plot("p.png").axes[0].collections[0].get_array().mask.sum() == 3


@dataclasses.dataclass(frozen=True)
class Room:
    number: int


def test_other_objects_are_saved_as_text():
    mdp = ipi.MDP.from_reachable(Room(0), lambda s: "a", lambda s, a: {Room(1): 1}, lambda s, a: 1, 0.5)
    mdp.save("m.npz"), ipi.write_policy("p.csv", solution := ipi.solve(mdp))
    assert list(ipi.load("m.npz").state_labels) == list(pd.read_csv("p.csv").state) == [str(Room(0)), str(Room(1))]
    assert pickle.loads(pickle.dumps(solution)).labelled_policy() == {Room(0): "a", Room(1): "a"}


@pytest.mark.parametrize(
    ("starts", "transitions", "message"),
    [
        ([0], lambda s, a: {s + 1: 1}, "more than 50 states are reachable, the latest being 50.*max_states"),
        ([[0, 1]], None, r"the state \[0, 1\] cannot be hashed"),
        ([0], lambda s, a: ([1], [[s]]), r"state 0, action 'go': the state \[0\] cannot be hashed"),
        ([0], lambda s, a: {float("nan"): 1}, "nan is not equal to itself"),
        (["a"], lambda s, a: {"b": 0.5}, "state 'a', action 'go': the probabilities sum to 0.5"),
        ((0, 0), lambda s, a: {s[0]: 1}, "TypeError.*put one state in a list"),
        ([], None, "starts is empty"),
    ],
)
def test_bad_explorations(starts, transitions, message):
    with pytest.raises(ipi.ModelError, match=message):
        ipi.MDP.from_reachable(starts, lambda s: ["go"], transitions or max, lambda s, a: 1, 0.5, max_states=50)


def test_new_costs_share_the_transitions():
    after, rows, costs = compact(1)
    new, P = np.where(costs < np.inf, np.cos(np.arange(36).reshape(9, 4)), np.inf), rows[after]
    fewer = changed(new, (slice(None), 3), np.inf)
    for mdp in (ipi.MDP.from_post_decision(after, rows, costs, 0.9), make(P, costs)):
        states, actions, _, old = mdp.to_pairs()
        assert_close(old, costs[states, actions])
        for given in (new, new.ravel(), new[states, actions], lambda s, a: new[s, a], pd.DataFrame(new).iloc[::-1]):
            other = mdp.with_costs(given)
            assert model_of(other).transitions.csr.probabilities is model_of(mdp).transitions.csr.probabilities
            assert_close(ipi.solve(other).value, optimal_value(P, new, 0.9))
        assert_close(ipi.solve(mdp.with_rewards(-fewer)).value, -optimal_value(P, fewer, 0.9))
        assert_close(ipi.solve(mdp.with_costs(np.ones(9))).value, np.full(9, 10))
        assert_close(ipi.solve(mdp).value, optimal_value(P, costs, 0.9))
        for given, message in (
            (np.ones((9, 4)), "has no transitions for this action"),
            (changed(new, (8, 0), np.nan), "state 8, action 0: the cost is NaN"),
            (changed(new, 8, np.inf), "state 8 has no available action"),
            (new.T, r"costs has shape \(4, 9\)"),
        ):
            with pytest.raises(ipi.ModelError, match=message):
                mdp.with_costs(given)
    ending = make(P / 2, costs, 1, substochastic=True).with_costs(new)
    assert_close(ipi.solve(ending).value, [*optimal_value(P, new, 0.5), 0])


def test_the_compact_gallery_models():
    for mdp in (gallery.savings(12, 3), gallery.inventory(25, 4), gallery.replacement(2, 5)):
        P, g = dense_form(ipi.MDP.from_pairs(**mdp.to_pairs()))
        assert isinstance(model_of(mdp).transitions, SharedRows) and mdp.state_space.size == mdp.n_states
        assert_close(np.abs(ipi.solve(mdp).value), np.abs(optimal_value(P, g, mdp.discount)))
    orders = ipi.solve(gallery.inventory()).to_frame().query("action > 0")
    assert (orders.stock + orders.action).nunique() == 1 and list(orders.stock) == list(range(len(orders)))  # (s, S)
    household = gallery.savings(20, 5)
    shares = ipi.stationary_distribution(household, ipi.solve(household)).reshape(20, 5).sum(axis=0)
    assert_close(shares, np.array([1, 4, 6, 4, 1]) / 16)


def test_files_of_version_2_open():
    mdp, solution = ipi.load(DATA / "model-v2.npz"), ipi.load_solution(DATA / "solution-v2.npz")
    assert isinstance(model_of(mdp).transitions, SharedRows) and mdp.state_space == solution.state_space == {
        "stock": np.arange(6)
    }
    again = ipi.solve(mdp, criterion="average", resume=DATA / "checkpoint-v2.npz")
    assert_close(again.gain, solution.gain)
    assert solution.criterion == "average" and list(again.policy) == list(solution.policy)
