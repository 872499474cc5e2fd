import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from compact_models import compact
from ipi_petsc.mdp import model_of
from reference import assert_close, changed, make, optimal_value


@pytest.mark.filterwarnings("error::ipi_petsc.InputWarning")
def test_new_payoffs_that_would_make_an_action_available():
    wealth = np.linspace(0, 10, 51)

    def utility(income):
        return lambda s, a: np.log(np.maximum(income + wealth[s] - wealth[a], 0))

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "divide by zero")
        mdp = ipi.MDP.from_post_decision(lambda s, a: a, sp.eye(51), rewards=utility(0.15), n_actions=51)
        assert mdp.with_rewards(utility(0.1)).count() == mdp.count()
        listed = ipi.MDP.from_pairs(**mdp.to_pairs())
        assert listed.with_costs(lambda s, a: s + a).count() == listed.count()
        for model, income in ((mdp, 2), (mdp, 20), (listed, 2)):
            with pytest.warns(ipi.InputWarning, match="state 0, action 1: .* no transitions for this action"):
                model.with_rewards(utility(income))


def test_new_costs_share_the_transitions():
    after, rows, costs = compact(1)
    new, P = np.where(costs < np.inf, np.cos(np.arange(36).reshape(9, 4)), np.inf), rows[after]
    fewer = changed(new, (slice(None), 3), np.inf)
    for mdp in (ipi.MDP.from_post_decision(after, rows, costs, 0.9), make(P, costs)):
        states, actions, _, old = mdp.to_pairs()
        assert_close(old, costs[states, actions])
        for given in (new, new.ravel(), new[states, actions], lambda s, a: new[s, a], pd.DataFrame(new).iloc[::-1]):
            other = mdp.with_costs(given)
            assert model_of(other).rows.matrix.probabilities is model_of(mdp).rows.matrix.probabilities
            assert_close(ipi.solve(other).value, optimal_value(P, new, 0.9))
        assert_close(ipi.solve(mdp.with_rewards(-fewer)).value, -optimal_value(P, fewer, 0.9))
        assert_close(ipi.solve(mdp.with_costs(np.ones(9))).value, np.full(9, 10))
        assert_close(ipi.solve(mdp).value, optimal_value(P, costs, 0.9))
        for given, message in (
            (np.ones((9, 4)), "has no transitions for this action"),
            (changed(new, (8, 0), np.nan), "state 8, action 0: the cost is NaN"),
            (new.T, r"costs has shape \(4, 9\)"),
        ):
            with pytest.raises(ipi.ModelError, match=message):
                mdp.with_costs(given)
    ending = make(P / 2, costs, 1, substochastic=True).with_costs(new)
    assert_close(ipi.solve(ending).value, [*optimal_value(P, new, 0.5), 0])


def test_new_costs_for_any_absent_pair_of_an_unstored_model_are_noticed():
    def cost(s, a):
        return np.where((s == 1) & (a == 1), np.inf, 1.0)

    mdp = ipi.MDP.from_post_decision(lambda s, a: 0, np.eye(1, 10_000), cost, 0.5, n_actions=2, store=False)
    with pytest.raises(ipi.ModelError, match="state 1, action 1: the model has no transitions"):
        mdp.with_costs(np.ones((10_000, 2)))
    with pytest.warns(ipi.InputWarning, match="state 1, action 1: the function gives a finite cost"):
        mdp.with_costs(lambda s, a: 1.0)
