import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from reference import assert_close, optimal_value_by_lu

WEALTH, INCOME = np.linspace(0, 8, 200), [0.5, 1.0, 2.0]
PAY, MOODS = [[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0, 0.3, 0.7]], [[0.9, 0.1], [0.5, 0.5]]


def utility(state, saved):
    spent = state.wealth + state.income - saved
    return np.where(spent > 0, np.sqrt(np.abs(spent)) * np.where(state.mood == "glad", 2, 1), -np.inf)


def household(chains=None, after=lambda s, saved: (s.income, saved, s.mood), **keywords):
    return ipi.MDP.from_post_decision(
        after, {"mood": sp.csr_matrix(MOODS), "income": PAY} if chains is None else chains, rewards=utility,
        discount=0.95, state_space={"income": INCOME, "wealth": WEALTH, "mood": ["sad", "glad"]},
        action_space={"saved": WEALTH}, coordinates=True, **keywords,
    )  # fmt: skip


@pytest.mark.parametrize("keywords", [{}, {"store": False, "monotone": "wealth"}])
def test_each_axis_moves_by_its_own_chain(keywords):
    income, wealth, mood, saved = np.indices((3, 200, 2, 200)).reshape(4, -1)
    spent = WEALTH[wealth] + np.array(INCOME)[income] - WEALTH[saved]
    rows = sp.kron(sp.kron(PAY, sp.eye(200)), MOODS, "csr")[(income * 200 + saved) * 2 + mood]
    expected = ipi.MDP(rows, costs=np.where(spent > 0, -np.sqrt(np.abs(spent)) * (1 + mood), np.inf), discount=0.95)
    assert_close(ipi.solve(household(**keywords)).value, -optimal_value_by_lu(expected))


def test_with_one_axis_after_returns_the_bare_point():
    mdp = ipi.MDP.from_post_decision(
        lambda wear, renew: np.where(renew, 10, wear), {"wear": PAY}, lambda wear, renew: wear + 25 * renew, 0.9,
        state_space={"wear": [10, 20, 30]}, action_space={"renew": [False, True]}, coordinates=True,
    )  # fmt: skip
    assert np.allclose(mdp.to_pairs()[2].toarray(), np.array(PAY)[[0, 0, 1, 0, 2, 0]])


@pytest.mark.parametrize("store", [True, False])
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"chains": {"pay": PAY}}, "a chain for 'pay', but the axes of state_space are income, wealth, mood"),
        ({"chains": {"mood": PAY}}, r"the chain of mood has shape \(3, 3\), but that axis has 2 points"),
        ({"chains": {"income": np.transpose(PAY)}}, "the chain of income, row 0: .* seems to be transposed"),
        ({"after": lambda s, saved: (s.income, saved)}, "in after, it must return a point"),
        (
            {"after": lambda s, saved: (s.income, 1.01 * saved, s.mood)},
            r"^state 0 \(.*action 1 \(saved=.*from after, 0.0406.* is not a point of the axis 'wealth'",
        ),
    ],
)
def test_errors_name_the_axis(keywords, message, store):
    with pytest.raises(ipi.ModelError, match=message):
        household(**keywords, store=store)
