import dataclasses
import pickle
import warnings

import pandas as pd
import pytest

import ipi_petsc as ipi
from ipi_petsc.mdp import model_of
from reference import assert_close, make, random_model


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
