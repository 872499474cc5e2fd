"""One model, stated through every constructor and with every type, has one answer."""

import collections
import itertools

import numpy as np
import pandas as pd
import pytest

import ipi_petsc as ipi
from reference import assert_close, optimal_value

DTYPES = ["int8", "uint8", "int16", "uint32", "int64", "uint64", "float16", "float32", "float64", "object"]
MOODS = ["calm", "busy"]
Backwards = collections.namedtuple("Backwards", "mood stock")


class Shop:
    """Its costs overflow a small integer, and its stock less a demand is below any unsigned one."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.top, self.demands = int(rng.integers(20, 40)), [0, 2, 7]
        self.chances, self.price = rng.dirichlet(np.ones(3)), int(rng.integers(50, 100))
        self.stocks, self.orders = rng.permutation(self.top + 1).tolist(), [0, 9, 3]
        self.states = list(itertools.product(self.stocks, MOODS))

    def typed(self, numbers):
        array = np.array(numbers, self.rng.choice(DTYPES))
        holders = [np.asarray, list, pd.Series] + [pd.Index] * (array.dtype != np.float16)
        return holders[self.rng.integers(len(holders))](array)

    def axes(self):
        moods = [MOODS, pd.Series(MOODS), np.array(MOODS, object), pd.Categorical(MOODS)][self.rng.integers(4)]
        return {
            "state_space": {"stock": self.typed(self.stocks), "mood": moods},
            "action_space": {"order": self.typed(self.orders)},
            "discount": 0.9,
        }

    def point_maker(self):
        makers = [
            lambda stock, mood: (stock, mood),
            lambda stock, mood: Backwards(mood, stock),
            lambda stock, mood: {"mood": mood, "stock": stock},
            lambda stock, mood: (stock, np.array(mood, object) if np.ndim(mood) else mood),
        ]
        return makers[self.rng.integers(len(makers))]

    def labelled_chances(self):
        return pd.Series(self.chances, self.demands).iloc[self.rng.permutation(3)]

    def left(self, stock, order, demand):
        return np.clip(stock + order - demand, 0, self.top)

    def mood_after(self, order):
        return np.where(order > 0, "busy", "calm")

    def cost(self, stock, mood, order, demand):
        return stock * stock * 9 / 100 + self.price * np.maximum(demand - stock - order, 0) + order * (mood == "busy")

    def mean_cost(self, stock, mood, order):
        return sum(p * self.cost(stock, mood, order, d) for d, p in zip(self.demands, self.chances, strict=True))

    def outcomes(self, stock, order):
        return [(int(self.left(stock, order, demand)), str(self.mood_after(order))) for demand in self.demands]

    def dense(self):
        n = len(self.states)
        P, g = np.zeros((n, 3, n)), np.zeros((n, 3))
        for (s, (stock, mood)), (a, order) in itertools.product(enumerate(self.states), enumerate(self.orders)):
            np.add.at(P[s, a], list(map(self.states.index, self.outcomes(stock, order))), self.chances)
            g[s, a] = self.mean_cost(stock, mood, order)
        return P, g


def by_shocks(shop, store):
    point = shop.point_maker()
    return ipi.MDP.from_shocks(
        lambda s, order, demand: point(shop.left(s.stock, order, demand), shop.mood_after(order)),
        {"demand": (shop.typed(shop.demands), shop.labelled_chances())},
        lambda s, order, demand: shop.cost(*s, order, demand),
        store=store,
        **shop.axes(),
    )


def by_scalar_functions(shop, store):
    point = shop.point_maker()

    def moves(s, order):
        return shop.chances, [point(*outcome) for outcome in shop.outcomes(s.stock, order)]

    return ipi.MDP.from_function(
        None, None, moves, lambda s, a: shop.mean_cost(*s, a), coordinates=True, store=store, **shop.axes()
    )


def by_vectorised_functions(shop, store):
    point, how = shop.point_maker(), {"vectorized": True, "coordinates": True, "store": store}

    def moves(s, order):
        order = order[:, None]
        return shop.chances, point(shop.left(s.stock[:, None], order, np.array(shop.demands)), shop.mood_after(order))

    return ipi.MDP.from_function(None, None, moves, lambda s, a: shop.mean_cost(*s, a), **how, **shop.axes())


def by_post_decision(shop, store):
    P = shop.dense()[0]
    state, action = ({point: i for i, point in enumerate(points)} for points in (shop.states, shop.orders))
    row_of = np.vectorize(lambda stock, mood, order: 3 * state[stock, mood] + action[order])
    how = {"coordinates": True, "store": store, **shop.axes()}
    return ipi.MDP.from_post_decision(
        lambda s, a: row_of(*s, a), P.reshape(-1, len(P)), lambda s, a: shop.mean_cost(*s, a), **how
    )


def by_exploring(shop, store):
    def moves(s, order):
        return shop.chances, [Backwards(mood, stock) for stock, mood in shop.outcomes(s.stock, order)]

    starts = [Backwards(mood, stock) for stock, mood in shop.states]
    return ipi.MDP.from_reachable(
        starts,
        lambda s: shop.orders,
        moves,
        lambda s, a: shop.mean_cost(s.stock, s.mood, a),
        store=store,
        **shop.axes(),
    )


def by_arrays(shop, store):
    P, g = shop.dense()
    costs = pd.DataFrame(g, pd.MultiIndex.from_tuples(shop.states, names=["stock", "mood"]))
    return ipi.MDP(P, costs.sample(frac=1, random_state=0), action_axis=1, **shop.axes())


def by_pairs(shop, store):
    P, g = shop.dense()
    states, actions = (shop.typed(numbers) for numbers in np.divmod(np.arange(g.size), 3))
    return ipi.MDP.from_pairs(states, actions, P.reshape(g.size, -1), g.ravel(), **shop.axes())


@pytest.mark.filterwarnings("error::ipi_petsc.InputWarning")
@pytest.mark.parametrize(
    "build",
    [by_shocks, by_scalar_functions, by_vectorised_functions, by_post_decision, by_exploring, by_arrays, by_pairs],
)
def test_one_answer(build):
    for seed in range(16):
        shop = Shop(seed)
        expected = optimal_value(*shop.dense(), 0.9)
        mdp = build(shop, store=seed % 4 > 0)
        assert_close(ipi.solve(mdp).value[mdp.state_space.index(*zip(*shop.states, strict=True))], expected)


def test_one_answer_from_an_environments_table():
    shop = Shop(0)
    P, g = shop.dense()
    table = {
        s: {a: [(P[s, a, t], t, -g[s, a], False) for t in np.flatnonzero(P[s, a])] for a in range(3)}
        for s in range(len(P))
    }
    mdp = ipi.MDP.from_gymnasium(table, **shop.axes())
    assert_close(ipi.solve(mdp).value, -optimal_value(P, g, 0.9))


@pytest.mark.parametrize(
    ("point", "message"),
    [
        (collections.namedtuple("Point", "y z")(0, 1), "not one with y, z"),
        ({"x": 0}, "not one with x"),
        ({0, 1}, "a set has none"),
    ],
)
def test_a_point_that_cannot_be_read_is_refused(point, message):
    axes = {"state_space": {"x": 2, "y": 2}, "action_space": {"a": 1}}
    for build in (
        lambda: ipi.MDP.from_shocks(lambda s, a, w: point, {}, lambda s, a, w: 1, **axes),
        lambda: ipi.MDP.from_post_decision(lambda s, a: point, {}, lambda s, a: 1, coordinates=True, **axes),
        lambda: ipi.MDP.from_function(None, 1, lambda s, a: ([1], [point]), lambda s, a: 1, coordinates=True, **axes),
    ):
        with pytest.raises(ipi.ModelError, match=message):
            build()


def test_what_else_has_no_order_or_no_payoffs_is_refused():
    with pytest.raises(ipi.ModelError, match="state_labels must be in some order"):
        ipi.MDP(np.eye(2), [1, 2], state_labels={"a", "b"})
    with pytest.raises(ipi.ModelError, match="next states must be in some order"):
        ipi.MDP.from_function(2, 1, lambda s, a: ([0.1, 0.9], {0, 1}), lambda s, a: 1)
    with pytest.raises(ipi.ModelError, match="has no payoffs"):
        ipi.MDP(np.eye(2))


def test_a_scalar_functions_series_goes_by_its_labels():
    chances = pd.Series({1: 0.9, 0: 0.1})
    for moves in (lambda s, a: chances, lambda s, a: (chances, [0, 1])):
        assert ipi.MDP.from_function(2, 1, moves, lambda s, a: 1).to_pairs()[2].toarray()[0].tolist() == [0.1, 0.9]
