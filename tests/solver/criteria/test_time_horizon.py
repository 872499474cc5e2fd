import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import gamma

import ipi_petsc as ipi
from reference import make, random_model


@pytest.mark.parametrize("rate", [None, 0.3])
def test_a_policys_costs_within_a_time(rate):
    rates, g = random_model(0)
    mdp, terminal = make(rates, g, None, continuous_time=True, discount_rate=rate), np.arange(12.0)
    generator = rates[:, 2] - np.diag(rates[:, 2].sum(axis=1) + (rate or 0))
    for target in ([], [3]):
        augmented = np.block([[generator, g[:, 2:]], [np.zeros(13)]])
        start = np.append(terminal, 1)
        augmented[target], start[target] = 0, 0
        found = ipi.evaluate_policy(mdp, 2, horizon=2.5, terminal_value=terminal, target=target or None)
        assert found.value == pytest.approx((expm(2.5 * augmented) @ start)[:12], abs=1e-11)
    with pytest.raises(ipi.OptionError, match="state 0 has several actions: use evaluate_policy"):
        ipi.solve(mdp, horizon=1)


def counter(n):
    return ipi.MDP.from_function(n, 1, lambda s, a: {min(s + 1, n - 1): 2.0}, lambda s, a: 1, continuous_time=True)


def test_small_chances_of_arriving_keep_their_digits():
    solution = ipi.solve(counter(3000), criterion="max_reach", target=[2999], horizon=1000.5)
    exact = gamma.cdf(1000.5, np.arange(2999, 0, -1), scale=0.5)
    assert solution.converged and np.abs(solution.value[:-1] - exact).max() <= solution.error_bound < 1e-9
    assert solution.value[:-1][exact > 1e-30] == pytest.approx(exact[exact > 1e-30], rel=1e-7, abs=0)
    solution.save("s.npz")
    assert ipi.load_solution("s.npz").horizon == 1000.5
    assert ipi.simulate(counter(3000), solution, start=0, steps=2).states.tolist() == [[0, 1, 2]]


def test_what_may_meet_a_state_to_avoid_is_infinite():
    value = ipi.solve(counter(5), target=[4], avoid=[1], horizon=0.1).value
    assert value[:2].tolist() == [np.inf] * 2 and value[3] == pytest.approx(-np.expm1(-0.2) / 2)
