"""Labels, order and types in the shocks."""

import numpy as np
import pandas as pd
import pytest

import ipi_petsc as ipi

ONE = {"state_space": {"s": 1}, "action_space": {"a": 1}}
SEEN = pd.Series([0, 10, 10, 10]).value_counts(normalize=True)
TABLE = pd.DataFrame({"demand": [1, 0], "p": [0.25, 0.75]}).sort_values("demand")


def mean_of(shock, cost=lambda s, a, w: w):
    return ipi.solve(ipi.MDP.from_shocks(lambda s, a, w: s, {"w": shock}, costs=cost, discount=0, **ONE)).value[0]


@pytest.mark.parametrize(
    ("shock", "mean"),
    [
        (([0, 10], SEEN), 7.5),
        (([0, 10], SEEN.to_dict()), 7.5),
        (SEEN, 7.5),
        (SEEN.to_frame(), 7.5),
        (([0, 10], SEEN.to_frame()), 7.5),
        (pd.DataFrame({"w": [0, 10, 10, 10]}).value_counts(normalize=True), 7.5),
        (([0, 10], pd.DataFrame({"w": [0, 10, 10, 10]}).value_counts(normalize=True)), 7.5),
        ((SEEN.to_dict().keys(), SEEN.to_dict().values()), 7.5),
        ({10: 0.75, 0: 0.25}, 7.5),
        (([0, 10], lambda s, a: SEEN), 7.5),
        (([0, 10], lambda s, a: {10: 0.75 + 0 * s, 0: 0.25}), 7.5),
        (([0, 10], lambda s, a: SEEN.to_frame().T), 7.5),
        (([0, 10], pd.Series([0.25, 0.75])), 7.5),
        (([1, 0], pd.Series([0.25, 0.75], pd.Index(np.array([0, 1])))), 0.75),
        ((TABLE.demand, TABLE.p), 0.25),
        ((np.float32([0.1, 0.3]), lambda s, a: {0.3: 1, 0.1: 0}), 0.3),
    ],
)
def test_probabilities_go_by_their_labels(shock, mean):
    assert mean_of(shock) == pytest.approx(mean)


@pytest.mark.parametrize(
    ("shock", "message"),
    [
        (({0, 10}, [0.25, 0.75]), "a set has none"),
        (([0, 10], {0.25, 0.75}), "a set has none"),
        (([0, 5], SEEN), "no label for the value 5"),
        (([0], SEEN), "the label 10, for which there is no value"),
        (([0, 10, 10], SEEN), "10 comes more than once"),
    ],
)
def test_what_has_no_order_or_other_labels_is_refused(shock, message):
    with pytest.raises(ipi.ModelError, match=message):
        mean_of(shock)


def test_a_row_count_that_also_lists_the_values_warns():
    with pytest.warns(ipi.InputWarning, match="go by position"):
        assert mean_of(([1, 0], pd.Series([0.25, 0.75]))) == 0.25


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint64", "float16", "float32"])
def test_the_values_come_as_64_bit_numbers(dtype):
    assert mean_of((np.array([1, 100], dtype), [0.5, 0.5]), lambda s, a, w: (w - 2) * w * 10_001) == 9799 * 10_001 / 2


@pytest.mark.parametrize("store", [True, False])
def test_a_payoff_without_a_mean_is_refused(store):
    shocks = {"w": ([0, 10], lambda s, sell: [0.5 * (1 - sell)] * 2)}
    how = {"state_space": {"s": 1}, "action_space": {"sell": 2}, "substochastic": True, "store": store, "discount": 0.9}
    with pytest.raises(ipi.ModelError, match="sell=1.* has no mean"):
        ipi.MDP.from_shocks(lambda s, a, w: s, shocks, rewards=lambda s, sell, w: sell * w, **how)
    mdp = ipi.MDP.from_shocks(lambda s, a, w: s, shocks, rewards=lambda s, sell, w: 5 * sell + 0 * w, **how)
    assert ipi.solve(mdp).value[0] == pytest.approx(5)


def test_probabilities_need_not_be_defined_where_an_action_is_unavailable():
    table = np.tile([0.5, 0.5], (4, 1))
    mdp = ipi.MDP.from_shocks(
        lambda s, a, d: np.maximum(s + a - d, 0),
        {"d": ([0, 1], lambda s, a: table[s + a])},
        costs=lambda s, a, d: np.where(s + a < 4, d, np.inf),
        discount=0.5,
        state_space={"s": 4},
        action_space={"a": 4},
    )
    assert ipi.solve(mdp).value == pytest.approx(1)
