"""A model does not change when a variable that its functions read does."""

import dataclasses
import functools
import os
import pickle
import types
import warnings

import numpy as np
import pandas as pd
import pytest

import ipi_petsc as ipi

PRICE = 1.0


@dataclasses.dataclass
class Shop:
    price: float = 1.0

    def cost(self, s, a):
        return self.helper() + 0 * s

    def helper(self):
        return self.price * PRICE


def unstored(cost):
    return ipi.MDP.from_function(
        50, 1, lambda s, a: ([[1.0]] * len(s), s[:, None]), cost, 0.5, vectorized=True, store=False
    )


def value_of(mdp):
    return ipi.solve(mdp).value[0]


def test_variables_of_every_kind(monkeypatch):
    number, array, table, shop = 1.0, np.ones(50), {"price": [1.0]}, Shop()
    series, space = pd.Series(np.ones(50)), types.SimpleNamespace(price=1.0)

    def nested(s):
        return nested(s - 1) if s else number

    functions = [
        lambda s, a: number,
        lambda s, a: nested(2),
        lambda s, a: PRICE,
        lambda s, a: array[s],
        lambda s, a, prices=array: prices[s],
        lambda s, a: series[s].to_numpy(),
        lambda s, a: table["price"][0] * space.price,
        shop.cost,
        functools.partial(lambda prices, s, a: prices[s], array),
        np.vectorize(lambda s, a: number),
    ]
    models = [*map(unstored, functions), unstored(lambda s, a: 7).with_costs(lambda s, a: number)]
    number = array[:] = series[:] = table["price"][0] = shop.price = space.price = 9.0
    monkeypatch.setitem(globals(), "PRICE", 9.0)
    assert list(map(value_of, models)) == pytest.approx([2] * len(models))
    assert [value_of(pickle.loads(pickle.dumps(mdp))) for mdp in models] == pytest.approx([2] * len(models))


def test_every_constructor_that_keeps_functions():
    axes, models = {"state_space": {"s": 3}, "action_space": {"a": 1}, "discount": 0.5, "store": False}, []
    for price in (1.0, 9.0):
        models += [
            ipi.MDP.from_shocks(lambda s, a, w: s, {}, lambda s, a, w: price, **axes),  # noqa: B023
            ipi.MDP.from_post_decision(lambda s, a: s, {}, lambda s, a: price, **axes),  # noqa: B023
            ipi.MDP.from_reachable([0], lambda s: [0], lambda s, a: {0: 1}, lambda s, a: price, 0.5, store=False),  # noqa: B023
        ]
    assert list(map(value_of, models)) == pytest.approx([2, 2, 2, 18, 18, 18])


def test_new_costs_meet_the_probabilities_that_a_stored_model_was_built_with():
    chances = [0.9, 0.1]
    shocks, axes = {"w": ([0, 1], lambda s, a: chances)}, {"state_space": {"s": 1}, "action_space": {"a": 1}}
    mdp = ipi.MDP.from_shocks(lambda s, a, w: s, shocks, lambda s, a, w: 1, 0, **axes)
    chances.reverse()
    assert value_of(mdp.with_costs(lambda s, a, w: 10 * w)) == pytest.approx(1)


def test_what_a_function_writes_to_stays_the_users():
    calls, sizes = 0, []

    def cost(s, a):
        nonlocal calls
        calls += 1
        sizes.append(len(s))
        return 1.0

    mdp, before = unstored(cost), calls
    ipi.solve(mdp)
    assert calls == len(sizes) > before


def test_a_module_or_a_class_of_parameters():
    settings = types.ModuleType("settings")
    exec("price = 1.0\ndef cost(s, a): return price", vars(settings))
    settings.prices = np.ones(50)

    class Settings:
        price, prices, calls = 1.0, np.ones(50), 0

    class Counter:
        calls = 0

    def counting(s, a):
        Counter.calls += 1
        return Settings().calls + isinstance(Settings(), Settings)

    functions = [
        lambda s, a: settings.price * Settings.price,
        lambda s, a: settings.prices[s] * Settings.prices[s],
        lambda s, a: settings.cost(s, a),
        counting,
    ]
    models, calls = list(map(unstored, functions)), Counter.calls
    settings.price = Settings.price = settings.prices[1] = Settings.prices[2] = 9.0
    for mdp in [*models, *(pickle.loads(pickle.dumps(mdp)) for mdp in models)]:
        assert ipi.solve(mdp).value == pytest.approx(2)
    assert Counter.calls > calls


def test_a_change_in_what_cannot_be_copied_is_told(monkeypatch):
    def chance():
        return float(os.environ["CHANCE"])

    monkeypatch.setenv("CHANCE", "0.1")
    shocks = {"w": ([0, 1], lambda s, a: [1 - chance(), chance()])}
    axes = {"state_space": {"s": 1000}, "action_space": {"a": 2}}
    stored = ipi.MDP.from_shocks(lambda s, a, w: s, shocks, lambda s, a, w: 1, 0, **axes)
    computed = unstored(lambda s, a: chance())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert value_of(stored.with_costs(lambda s, a, w: w)) == pytest.approx(0.1)
    monkeypatch.setenv("CHANCE", "0.9")
    with pytest.raises(ipi.ModelError, match="no longer say what they did"):
        ipi.solve(computed)
    with pytest.warns(ipi.InputWarning, match="probabilities of w no longer says"):
        stored.with_costs(lambda s, a, w: w)


class Keeper:
    def __init__(self):
        self.calls = 0
        self.mdp = unstored(self.cost)

    def cost(self, s, a):
        self.calls += 1
        return 1.0


def test_a_function_that_leads_back_to_its_model_can_be_pickled(monkeypatch):
    monkeypatch.setattr(Keeper, "__module__", "__main__")  # so that it goes by value
    assert value_of(pickle.loads(pickle.dumps(Keeper().mdp))) == pytest.approx(2)
