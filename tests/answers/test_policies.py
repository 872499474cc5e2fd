import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from named_model import ACTIONS, MIXED, STATES, G, P, named
from reference import assert_close, make


def test_every_form_of_a_policy():
    mdp = named()
    solution = ipi.solve(mdp)
    names, one_hot = [ACTIONS[a] for a in solution.policy], np.eye(3)[solution.policy]
    for policy in (
        solution, solution.policy.tolist(), names, np.array(names), solution.labelled_policy(), one_hot,
        sp.csr_matrix(one_hot), solution.to_frame().iloc[::-1], solution.to_frame().action.iloc[::-1],
    ):  # fmt: skip
        assert_close(ipi.evaluate_policy(mdp, policy).value, solution.value)
    frame = pd.DataFrame(MIXED, STATES, ACTIONS)
    matrix, costs = np.einsum("sa,sat->st", MIXED, P), (MIXED * G).sum(axis=1)
    for policy in (MIXED, MIXED.tolist(), frame.iloc[::-1, ::-1], frame.to_dict("index")):
        assert_close(ipi.policy_chain(mdp, policy)[0].toarray(), matrix)
        assert_close(ipi.evaluate_policy(mdp, policy).value, np.linalg.solve(np.eye(5) - 0.9 * matrix, costs))


def test_labels_that_are_numbers():
    mdp = make(P, G, state_labels=range(1, 6), action_labels=[2, 1, 0])
    solution = ipi.solve(mdp)
    for policy in (solution, solution.labelled_policy(), solution.to_frame()):
        assert_close(ipi.evaluate_policy(mdp, policy).value, solution.value)
    with pytest.warns(ipi.InputWarning, match="start is read as a number, counting from 0, so 1 is the one labelled 2"):
        assert ipi.simulate(mdp, solution, start=1, steps=0).states.tolist() == [[1]]
    assert ipi.simulate(mdp, solution, start="1", steps=0).states.tolist() == [[0]]
    backlog = make(P, G, state_space={"stock": range(-2, 3)})
    with pytest.warns(ipi.InputWarning, match=r"0 is the one labelled -2; to go by point, .* like \(0,\)"):
        ipi.solve(backlog, target=[0])
    assert [ipi.simulate(backlog, solution.policy, start=point, steps=0).states[0, 0] for point in ((0,), 1.0)] == [
        2,
        3,
    ]


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (["stay"] * 4 + ["rigt"], "state 'e' the unknown action 'rigt'; the nearest is 'right'"),
        (dict.fromkeys("abcd", "stay"), "0 entries for state 'e'"),
        (dict.fromkeys("abcdef", "stay"), "unknown state 'f'"),
        (MIXED / 2, "probabilities for state 'a' sum to 0.5"),
        (np.tile([2, -1, 0], (5, 1)), "state 'a', action 'left': the policy's probability is -1"),
        (MIXED.T, r"policy has shape \(3, 5\)"),
        ([0, 0, 0, 0, 3], "state 'e', action 3: the policy's action is not available"),
    ],
)
def test_bad_policies(policy, message):
    with pytest.raises(ipi.InputError, match=message):
        ipi.policy_chain(named(), policy)


def test_one_action_is_taken_everywhere():
    mdp = ipi.MDP([np.eye(2), np.eye(2)], [[1, 2], [3, 4]], 0.5, action_labels=["wait", "sell"])
    for action in ("sell", 1):
        assert ipi.evaluate_policy(mdp, action).value == pytest.approx([4, 8])
    with pytest.raises(ipi.OptionError, match="the nearest is 'sell'"):
        ipi.evaluate_policy(mdp, "sel")
