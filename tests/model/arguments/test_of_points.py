"""Functions of points, and arrays shaped like the axes, against the vectors that they stand for."""

import numpy as np
import pandas as pd
import pytest

import ipi_petsc as ipi
from reference import make, random_model

P, G = random_model(3, n=12, m=4)
AXES = {"wealth": np.array([0, 50, 100, 120], np.int8), "mood": ["low", "fair", "high"]}
MDP = make(P, G, state_space=AXES, action_space={"work": [False, True], "saved": [0.0, 0.5]})
WEALTH, MOOD = np.repeat([0, 50, 100, 120], 3), np.tile(AXES["mood"], 4)


def test_a_policy():
    actions = 2 * (MOOD == "high") + (WEALTH > 60)
    expected = ipi.evaluate_policy(MDP, actions).value
    for policy in (
        lambda s: (s.mood == "high", np.where(2 * s.wealth > 120, 0.5, 0)),
        lambda s: {"saved": 0.5 if s.wealth > 60 else 0, "work": s.mood == "high"},
        actions.reshape(4, 3),
        actions.reshape(4, 3).tolist(),
    ):
        assert np.array_equal(ipi.evaluate_policy(MDP, policy).value, expected)
    named = make(P, G, action_labels=list("abcd"))
    assert np.array_equal(ipi.evaluate_policy(named, lambda s: "abcd"[actions[s]]).value, expected)


def test_a_target_a_terminal_value_and_a_start():
    is_rich = WEALTH >= 100
    expected = ipi.solve(MDP, horizon=3, target=is_rich, terminal_value=np.sqrt(WEALTH)).value
    for target, terminal in (
        (lambda s: s.wealth >= 100, lambda s: np.sqrt(s.wealth)),
        (is_rich.reshape(4, 3), np.sqrt(WEALTH).reshape(4, 3)),
    ):
        assert np.array_equal(ipi.solve(MDP, horizon=3, target=target, terminal_value=terminal).value, expected)
    runs = [
        ipi.simulate(MDP, 0, start=start, steps=0, runs=50, seed=0).states
        for start in (is_rich / 6, lambda s: s.wealth >= 100, (is_rich / 6).reshape(4, 3))
    ]
    assert np.array_equal(runs[0], runs[1]) and np.array_equal(runs[0], runs[2])


def test_a_discount():
    by_mood = pd.Series({"low": 0.5, "fair": 0.8, "high": 0.9})
    of_states = by_mood[MOOD].to_numpy()
    for function, table in (
        (lambda s, a: by_mood[s.mood], of_states),
        (lambda s, a: 0.9 if a.work else 0.7, np.tile([0.7, 0.7, 0.9, 0.9], (12, 1))),
        (lambda s, a: 0.9 - s.wealth * a.saved / 100, 0.9 - np.outer(WEALTH, [0, 0.5, 0, 0.5]) / 100),
        (lambda s, a: 0.8, 0.8),
    ):
        expected = ipi.solve(make(P, G, table)).value
        built = make(P, G, function, state_space=AXES, action_space=dict(MDP.action_space))
        MDP.save("model.npz")
        for mdp in (built, MDP.with_discount(function), ipi.load("model.npz", discount=function)):
            assert ipi.solve(mdp).value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (
            lambda: ipi.evaluate_policy(MDP, lambda s: (True, s.wealth / 100)),
            r"state 6 \(wealth=100.*1.0 is not a point",
        ),
        (lambda: ipi.evaluate_policy(MDP, lambda s: 0), "a coordinate on each of work, saved"),
        (lambda: ipi.solve(MDP, target=lambda s: s.wealth), "must return True or False"),
        (lambda: ipi.solve(MDP, target=lambda s: s.welth > 0), "state 0 .* target raised AttributeError"),
        (lambda: ipi.solve(MDP, horizon=1, terminal_value=lambda s: np.where(s.wealth, 1, np.nan)), "wealth=0"),
        (
            lambda: MDP.with_discount(lambda s, a: 1 - s.wealth * a.saved / 55),
            "wealth=120.*saved=0.5.*the discount is -",
        ),
    ],
)
def test_a_fault_names_its_place(use, message):
    with pytest.raises(ipi.InputError, match=message):
        use()


def test_the_objects_of_an_explored_model():
    mdp = ipi.MDP.from_reachable(
        [(3, "on")],
        lambda s: [("wait",), ("go", 1)],
        lambda s, a: {(max(s[0] - len(a) + 1, 0), "on"): 1},
        lambda s, a: s[0],
        lambda s, a: 0.5 if a[0] == "go" else 0.9,
    )
    found = ipi.evaluate_policy(mdp, lambda s: ("wait",) if s[0] == 3 else ("go", 1), target=lambda s: s[0] == 0)
    assert dict(zip(mdp.state_labels, found.value, strict=True)) == pytest.approx(
        {(3, "on"): 30, (2, "on"): 2.5, (1, "on"): 1, (0, "on"): 0}
    )


@pytest.mark.parametrize(
    "target",
    [lambda size: size > 8, lambda s: s.size > 8, lambda s: bool(s.size > 8), lambda size: size in {9, 10, 11}],
)
def test_the_only_axis_is_bare_and_a_field(target):
    assert ipi.solve(make(P, G, state_space={"size": 12}), target=target).target.tolist() == [False] * 9 + [True] * 3
