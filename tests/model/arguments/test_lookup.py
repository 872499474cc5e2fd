"""Where a thing could be a number, a label or a point: which it is taken for, and what is said."""

import io

import numpy as np
import pandas as pd
import pytest

import ipi_petsc as ipi
from reference import assert_close, make, random_model

pytestmark = pytest.mark.filterwarnings("error::ipi_petsc.InputWarning")

P, G = random_model(0, n=6)


def herd(points=range(0, 251, 5)):
    space = {"herd": points}
    return ipi.MDP.from_function(None, 1, lambda x, a: {x: 1}, lambda x, a: x, 0.9, state_space=space, coordinates=True)


def first(mdp, start):
    return ipi.simulate(mdp, ipi.solve(mdp, horizon=1), start=start, steps=0).states[0, 0]


def targeted(mdp, target):
    return np.flatnonzero(ipi.solve(mdp, target=target, horizon=0).target).tolist()


def test_a_number_on_one_axis_counts_from_0_and_says_how_to_give_the_point():
    for given in (50, "50", {50: 1.0}):
        with pytest.warns(ipi.InputWarning, match="50 is the one labelled 250; to go by point, write herd=50"):
            assert first(herd(), given) == 50
    for given in ("herd=50", (50,), 50.0, "50.0", {"herd": 50}, pd.Series({"herd": 50}), {(50,): 1}):
        assert first(herd(), given) == 10
    for given in ("herd=50", [(50,)], [50.0], "herd = 50 & !herd=55"):
        assert targeted(herd(), given) == [10]
    assert (first(herd(), 7), first(herd(), 100), targeted(herd(), "10,100")) == (7, 20, [2, 20])
    with pytest.raises(ipi.OptionError, match="51 is not a point of the axis 'herd'"):
        first(herd(), "herd=51")


def test_points_in_a_command(command):
    line = "-model replacement -parts 2 -levels 4 -file_simulation r.csv -steps 1"
    command(f"{line} -start wear_2=3,wear_1=1 -target wear_1=0,wear_2=2|5 -file_solution s.npz")
    assert pd.read_csv("r.csv").state[0] == 7 and np.flatnonzero(ipi.load_solution("s.npz").target).tolist() == [2, 5]


def test_numbers_that_can_only_be_labels_are_labels():
    mdp = make(P, G, state_labels=range(1, 7), action_labels=[1, 2, 3])
    assert targeted(mdp, [1, 6]) == [0, 5] and targeted(mdp, [0, 1]) == [0, 1]
    assert_close(ipi.policy_chain(mdp, [1, 2, 3] * 2)[1], G[range(6), [0, 1, 2] * 2])
    with pytest.warns(ipi.InputWarning, match="policy is read as a number.* 1 is the one labelled 2.* like '1'"):
        assert_close(ipi.policy_chain(mdp, [1] * 6)[1], G[:, 1])
    assert_close(ipi.policy_chain(mdp, ["1"] * 6)[1], G[:, 0])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_floats_that_are_labels_stay_floats(dtype):
    mdp = make(P, G, action_labels=np.array([0.1, 2, 9.65], dtype))
    mdp.save("m.npz"), mdp.save("m.csv"), mdp.save("m.umb")
    for model in (mdp, ipi.load("m.npz"), ipi.load("m.csv", discount=0.9), ipi.load("m.umb")):
        solution = ipi.solve(model)
        table = solution.to_frame()
        assert model.action_labels == (0.1, 2.0, 9.65) and table.action.dtype == float
        assert ipi.simulate(model, solution, start=0, steps=2).to_frame().action.dtype == float
        assert_close(ipi.evaluate_policy(model, table.action.to_numpy(dtype)).value, solution.value)
    with pytest.warns(ipi.InputWarning, match="2.0 is not the action with that number"):
        assert_close(ipi.policy_chain(mdp, np.full(6, 2.0))[1], G[:, 1])
    commas = io.StringIO("state;action;next_state;probability\na;0,5;a;1,0\na;2;a;1,0\n")
    assert sorted(ipi.load(commas, [[3, 1]]).action_labels) == [0.5, 2.0]
    rows = [["1.10", "go", "1.1", 1, 1], ["1.1", "go", "1.1", 1, 1]]
    assert ipi.load(rows).state_labels == ("1.1", "1.10")


def test_a_range_index_counts_rows_unless_it_is_named():
    costs = pd.Series(np.arange(6.0))
    with pytest.warns(ipi.InputWarning, match=r"also lists their labels.*rename_axis\('state'\)"):
        assert make(P, costs, state_labels=range(5, -1, -1)).to_pairs()[3][0] == 0
    assert make(P, costs.rename_axis("state"), state_labels=range(5, -1, -1)).to_pairs()[3][0] == 5


def test_what_cannot_be_matched_goes_by_position_and_says_so():
    solution = ipi.solve(make(P, G, state_labels=list("abcdef")))
    for mdp, given in (
        (make(P, G), solution),
        (make(P, G), solution.to_frame().value),
        (make(P, G, state_labels=list("bcdefg")), solution),
    ):
        with pytest.warns(ipi.InputWarning, match="position"):
            assert_close(ipi.bellman(mdp, given), solution.value)
    with pytest.warns(ipi.InputWarning, match="other points"):
        ipi.evaluate_policy(herd(range(4)), ipi.solve(herd(range(1, 5))))


def test_a_missing_entry_of_a_mask_is_refused():
    mask = pd.Series([True, None, *[False] * 4], list("abcdef"), "boolean")
    with pytest.raises(ipi.OptionError, match="target has a missing value at 'b'"):
        targeted(make(P, G, state_labels=list("abcdef")), mask)


def test_a_frame_over_two_axes_as_a_mask():
    mdp = make(P, G, state_space={"x": [1, 2], "y": ["a", "b", "c"]})
    assert targeted(mdp, pd.DataFrame(np.eye(2, 3, dtype=bool), [2, 1], ["c", "a", "b"])) == [0, 5]


def test_a_name_of_both_a_set_and_a_state():
    mdp = make(P / 2, G, state_labels=["ended", *"bcdef"], substochastic=True)
    with pytest.warns(ipi.InputWarning, match="'ended' is read as the set; for the state, give its number, 0"):
        assert targeted(mdp, "ended") == [6]


def test_stages_and_an_end_follow_their_labels():
    order, swap = [3, 1, 5, 0, 2, 4], [2, 0, 1]
    names = {"state_labels": np.array(list("abcdef")), "action_labels": np.array(["x", "y", "z"])}
    mdp = make(0.9 * P, G, substochastic=True, **names)
    names = {"state_labels": names["state_labels"][order], "action_labels": names["action_labels"][swap]}
    other = make(0.9 * P[np.ix_(order, swap, order)], G[np.ix_(order, swap)], substochastic=True, **names)
    solution = ipi.solve(mdp, horizon=4)
    assert_close(ipi.evaluate_policy(other, solution, horizon=4).value, solution.value[[*order, 6]])
    solution = ipi.solve(mdp)
    for policy in (solution, solution.to_frame(), solution.labelled_policy()):
        assert_close(ipi.evaluate_policy(other, policy).value, solution.value[[*order, 6]])
    pd.testing.assert_frame_equal(solution.to_frame(True, other), solution.to_frame(True))


def test_costs_of_listed_pairs_go_by_their_index():
    states, actions = np.divmod(np.arange(18), 3)
    costs = pd.DataFrame(G, list("abcdef"), list("xyz")).stack().sample(frac=1, random_state=0)
    names = {"state_labels": list("abcdef"), "action_labels": list("xyz")}
    assert_close(ipi.MDP.from_pairs(states, actions, P.reshape(18, 6), costs, **names).to_pairs()[3], G.ravel())
    with pytest.warns(ipi.InputWarning, match="other pairs"):
        ipi.MDP.from_pairs(states[1:], actions[1:], P.reshape(18, 6)[1:], costs[1:], **names)


def test_a_frame_by_points_lends_them_as_labels():
    mdp = ipi.MDP(np.eye(3), pd.Series([3.0, 1, 2], [30, 10, 20]), 0, state_space={"herd": [10, 20, 30]})
    assert ipi.solve(mdp).to_frame().value.to_dict() == {10: 1, 20: 2, 30: 3}


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.uint64])
def test_numbers_of_any_width(dtype):
    mdp = make(P, G)
    assert targeted(mdp, np.array([1, 4], dtype)) == [1, 4] and first(mdp, dtype(2)) == 2
    with pytest.raises(ipi.OptionError, match="no state 9"):
        targeted(mdp, np.array([1, 9], dtype))


def test_the_points_of_one_model_are_the_labels_of_another():
    points, order = [(x, y) for x in (1, 2) for y in "abc"], [3, 1, 5, 0, 2, 4]
    on_axes = make(P, G, state_space={"x": [1, 2], "y": list("abc")})
    labelled = make(P[order][:, :, order], G[order], state_labels=[points[state] for state in order])
    for mdp, other in ((on_axes, labelled), (labelled, on_axes)):
        assert_close(ipi.evaluate_policy(mdp, ipi.solve(other)).value, ipi.solve(mdp).value)
