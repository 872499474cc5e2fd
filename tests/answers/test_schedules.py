import numpy as np
import pytest

import ipi_petsc as ipi
from reference import make, random_model

P, G = random_model(1, n=6, m=3)
MDP = make(P, G, action_labels=["a", "b", "c"], state_space={"x": 2, "y": 3})


def value_of(schedule):
    value = np.zeros(6)
    for actions in schedule[::-1]:
        value = (G + 0.9 * P @ value)[np.arange(6), actions]
    return value


def test_a_row_for_each_step():
    schedule = np.random.default_rng(0).integers(3, size=(4, 6))
    for given in (
        schedule,
        schedule.tolist(),
        schedule.reshape(4, 2, 3),
        np.array(["a", "b", "c"])[schedule],
        [{state: "abc"[action] for state, action in enumerate(row)} for row in schedule],
    ):
        assert ipi.evaluate_policy(MDP, given, horizon=4).value == pytest.approx(value_of(schedule))
        runs = ipi.simulate(MDP, given, start=0, steps=4, runs=20, seed=0)
        assert np.array_equal(runs.actions, schedule[np.arange(4), runs.states[:, :-1]])
    with pytest.raises(ipi.OptionError, match="policies of 4 stages, too few for 5"):
        ipi.evaluate_policy(MDP, schedule, horizon=5)


def test_an_action_for_each_step():
    for given in ([2, 2, 0, 1], ["c", "c", "a", "b"], [lambda s: 2, "c", dict.fromkeys(range(6), "a"), 1]):
        assert ipi.evaluate_policy(MDP, given, horizon=4).value == pytest.approx(value_of([2, 2, 0, 1]))


def test_what_can_be_one_policy_is_that():
    actions = [0, 1, 2, 2, 1, 0]
    assert ipi.evaluate_policy(MDP, actions, horizon=6).value == pytest.approx(value_of([actions] * 6))
    square = ipi.MDP([np.eye(2)] * 2, costs=[[1, 2], [4, 8]])
    with pytest.warns(ipi.InputWarning, match="read as probabilities"):
        assert ipi.evaluate_policy(square, [[0, 1], [1, 0]], horizon=2).value.tolist() == [4, 8]
