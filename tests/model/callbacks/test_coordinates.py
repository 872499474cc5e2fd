import numpy as np
import pytest

import ipi_petsc as ipi
from compact_models import SPACE
from reference import assert_close, optimal_value


@pytest.mark.filterwarnings("error::ipi_petsc.InputWarning")
@pytest.mark.parametrize("n_actions", [1, 2, 3])
def test_a_coordinate_with_one_entry_for_each_outcome(n_actions):
    def build(weather):
        def moves(state, action):
            return [0.25, 0.75], (state.x[:, None], weather(state))

        space = {"x": 4, "weather": ["dry", "wet"]}
        return ipi.MDP.from_function(
            None, n_actions, moves, lambda s, a: 0, state_space=space, coordinates=True, vectorized=True
        )

    chain = ipi.policy_chain(build(lambda state: np.array(["wet", "dry"])), np.zeros(8, int))[0]
    assert_close(chain.toarray(), np.kron(np.eye(4), [[0.75, 0.25]] * 2))
    with pytest.raises(ipi.ModelError, match=r"weather has one entry for each pair.*add \[:, None\]"):
        build(lambda state: state.weather)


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
