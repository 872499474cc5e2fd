"""The axes of the actions, from callbacks to tables and files."""

import warnings

import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc.answers.reading import read_vector
from ipi_petsc.mdp import model_of
from reference import assert_close, optimal_value_by_lu

STEPS, GEARS = [-2, 0, 1, 3], ["low", "high"]


def cost(x, action):
    return 0.01 * np.abs(x - 400) + 0.03 * np.abs(action.step) + 0.3 * (action.gear == "high")


def walk(steps=STEPS, n=1000, vectorized=False, **keywords):
    """A step succeeds half of the time in the low gear, and mostly in the high one."""

    def moves(x, action):
        chance, target = np.where(action.gear == "high", 0.9, 0.5), np.clip(x + action.step, 0, n - 1)
        if vectorized:
            return np.column_stack([chance, 1 - chance]), np.column_stack([target, x])
        return [chance, 1 - chance], [target, x]

    spaces = {"state_space": {"x": n}, "action_space": {"step": steps, "gear": GEARS}}
    return ipi.MDP.from_function(
        None, None, moves, cost, 0.95, coordinates=True, vectorized=vectorized, **spaces, **keywords
    )


@pytest.mark.parametrize("keywords", [{}, {"vectorized": True}, {"vectorized": True, "store": False}])
def test_callbacks_get_the_actions_points(keywords):
    def moves(s, a):
        chance = (0.5, 0.9)[a % 2]
        return [chance, 1 - chance], [min(max(s + STEPS[a // 2], 0), 999), s]

    def by_hand(s, a):
        return 0.01 * abs(s - 400) + 0.03 * abs(STEPS[a // 2]) + 0.3 * (a % 2)

    expected = optimal_value_by_lu(ipi.MDP.from_function(1000, 8, moves, by_hand, 0.95))
    assert_close(ipi.solve(walk(**keywords)).value, expected)


def test_tables_have_a_column_for_each_axis():
    solution = ipi.solve(mdp := walk(vectorized=True))
    table = solution.to_frame(runner_up=True)
    assert " ".join(table) == "x action step gear value runner_up runner_up_step runner_up_gear loss"
    assert table.step.tolist() == [STEPS[a // 2] for a in solution.policy]
    assert table.runner_up_gear.tolist() == [GEARS[a % 2] for a in table.runner_up]
    assert table.step[[0, 400, 500]].tolist() == [3, 0, -2]
    steps = ipi.simulate(mdp, solution, start=0, steps=9, seed=0).to_frame()
    assert steps.step_axis.tolist() == table.step[steps.state].tolist() and steps.step.tolist() == list(range(9))


def test_files_keep_the_axes():
    solution = ipi.solve(mdp := walk(vectorized=True))
    mdp.save("m.npz")
    solution.save("s.npz")
    assert ipi.load("m.npz").action_space == mdp.action_space == ipi.MDP.from_pairs(**mdp.to_pairs()).action_space
    assert ipi.load_solution("s.npz").to_frame().equals(solution.to_frame())
    for name in ("p.csv", "p.txt"):
        ipi.write_policy(name, solution)
        assert_close(ipi.evaluate_policy(mdp, read_vector(name, "policy", model_of(mdp).spec)).value, solution.value)


def test_a_policy_goes_by_its_points():
    solution, other = ipi.solve(walk(vectorized=True)), walk(STEPS[::-1], vectorized=True)
    table = solution.to_frame()
    for policy in (solution, table.drop(columns="action")[::-1], list(zip(table.step, table.gear, strict=True))):
        assert_close(ipi.evaluate_policy(other, policy).value, solution.value)
    with pytest.warns(ipi.InputWarning, match="goes by step, gear, but its column action"):
        assert_close(ipi.evaluate_policy(other, table).value, solution.value)
    with pytest.raises(ipi.OptionError, match="7 is not a point of the axis 'step'"):
        ipi.evaluate_policy(other, table.assign(step=7))


def test_whole_numbers_that_are_points_too():
    mdp = ipi.MDP([np.eye(2)] * 3, costs=[[2, 1, 3]] * 2, discount=0.5, action_space={"move": [-1, 0, 1]})
    table = ipi.solve(mdp).to_frame()
    with warnings.catch_warnings(record=True) as caught:
        for policy in (table, table.move, table.action):
            assert_close(ipi.evaluate_policy(mdp, policy).value, [2, 2])
    assert not caught
    with pytest.warns(ipi.InputWarning, match="read as a number.*a column named move"):
        assert_close(ipi.evaluate_policy(mdp, [0, 0]).value, [4, 4])
    assert_close(ipi.evaluate_policy(mdp, [-1, 1]).value, [4, 6])


def test_floats_are_points_of_the_one_axis():
    mdp = ipi.MDP([np.eye(2)] * 3, costs=[[1, 2, 3]] * 2, discount=0.5, action_space={"price": [0.5, 1.5, 2.5]})
    assert_close(ipi.evaluate_policy(mdp, [2.5, 0.5]).value, [6, 2])


def test_explored_actions_lie_on_the_axes():
    mdp = ipi.MDP.from_reachable(
        [0], lambda s: [(2, "up"), (1, "down")], lambda s, a: {0: 1}, lambda s, a: a[0], 0.5,
        action_space={"size": range(5), "way": ["down", "up"]},
    )  # fmt: skip
    assert ipi.solve(mdp).to_frame()[["size", "way"]].values.tolist() == [[1, "down"]]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"action_space": {"a": 3}}, "make 3 actions, but the model has 2"),
        ({"action_space": {"x": 2}, "state_space": {"x": 2}}, "both have an axis 'x'"),
        ({"action_space": {"state": 2}}, "an axis of action_space cannot be called 'state'"),
        ({"action_space": [1, 2]}, "action_space must be a dict"),
        ({"action_space": {"dose": [5, 9]}, "costs": [[0, np.nan]] * 2}, r"action 1 \(dose=9\): the cost is NaN"),
    ],
)
def test_bad_axes_are_refused(keywords, message):
    with pytest.raises(ipi.ModelError, match=message):
        ipi.MDP([np.eye(2)] * 2, **{"costs": [0, 1], "action_axis": 0} | keywords)
