import gymnasium
import numpy as np
import pytest

import ipi_petsc as ipi
from reference import assert_close


def test_gymnasium_wrappers():
    plain = ipi.solve(ipi.MDP.from_gymnasium(lake := gymnasium.make("FrozenLake-v1"), 0.95)).value
    with pytest.warns(ipi.InputWarning, match="TransformReward changes the rewards"):
        scaled = ipi.MDP.from_gymnasium(gymnasium.wrappers.TransformReward(lake, lambda r: 10 * r), 0.95)
    assert_close(ipi.solve(scaled).value, 10 * plain)
    with pytest.warns(ipi.InputWarning, match="NormalizeReward may change"):
        ipi.MDP.from_gymnasium(gymnasium.wrappers.NormalizeReward(lake), 0.95)

    class WithTable(gymnasium.Wrapper):
        P = {0: {0: [(1.0, 1, 1.0, False)]}, 1: {a: [(1.0, 1, 4.0, True)] for a in (0, 1)}}  # noqa: RUF012

    for env in (gymnasium.wrappers.TimeLimit(WithTable(lake), 9), WithTable.P):
        assert_close(ipi.solve(ipi.MDP.from_gymnasium(env, 0.5)).value, [3, 4, 0])


def test_gymnasium_episodes_end():
    names = sorted(name for name in gymnasium.registry if name.startswith(("CliffWalking-", "Taxi-")))
    cliff, taxi = gymnasium.make(names[0]), gymnasium.make(names[-1])
    solution = ipi.solve(ipi.MDP.from_gymnasium(cliff, discount=0.9))
    assert solution.value[36] == pytest.approx(-(1 - 0.9**13) / 0.1)  # thirteen steps along the edge

    solution = ipi.solve(ipi.MDP.from_gymnasium(taxi, discount=0.95))
    state, rewards, ended = taxi.reset(seed=1)[0], [], False
    promised = solution.value[state]
    while not ended:
        state, reward, ended, truncated, _ = taxi.step(int(solution.policy[state]))
        rewards.append(reward)
        assert not truncated
    assert promised == pytest.approx(np.polyval(rewards[::-1], 0.95))

    lake = ipi.solve(ipi.MDP.from_gymnasium(gymnasium.make("FrozenLake-v1"), discount=1 - 1e-7))
    assert lake.value[0] == pytest.approx(14 / 17, abs=1e-4)
    with pytest.raises(ipi.ModelError, match="toy-text"):
        ipi.MDP.from_gymnasium(gymnasium.make("CartPole-v1"), discount=0.9)
