"""``from_shocks``, against loops over the outcomes."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.interpolate import RegularGridInterpolator

import ipi_petsc as ipi
from reference import assert_close, optimal_value_by_lu

DEMAND, CHANCES = [0, 1, 2, 5], [0.2, 0.4, 0.3, 0.1]
SHELF, ORDERS = 600, [0, 7, 3]


def step(state, order, shock):
    return np.maximum(state.stock + order - shock.demand, 0), shock.weather


def cost(state, order, shock):
    lost = np.maximum(shock.demand - state.stock - order, 0) * np.where(shock.weather == "wet", 9, 4)
    return np.where(state.stock + order < SHELF, 0.01 * state.stock + 2 * (order > 0) + lost, np.inf)


def weather(state, order):
    wet = np.where(state.sky == "wet", 0.7, 0.2)
    return [wet, 1 - wet]


def shop(step=step, cost=cost, weather=weather, chances=CHANCES, **keywords):
    shocks = {"demand": (DEMAND, chances), "weather": (["wet", "dry"], weather)}
    axes = {"state_space": {"stock": SHELF, "sky": ["wet", "dry"]}, "action_space": {"order": ORDERS}}
    return ipi.MDP.from_shocks(step, shocks, cost, 0.98, **axes, **keywords)


def shop_by_loops():
    P, g = [sp.lil_matrix((2 * SHELF, 2 * SHELF)) for _ in ORDERS], np.zeros((2 * SHELF, len(ORDERS)))
    for stock, sky, (a, order) in itertools.product(range(SHELF), range(2), enumerate(ORDERS)):
        if stock + order >= SHELF:
            g[2 * stock + sky, a] = np.inf
            continue
        for (demand, p), (new, q) in itertools.product(
            zip(DEMAND, CHANCES, strict=True), enumerate([(0.7, 0.3), (0.2, 0.8)][sky])
        ):
            P[a][2 * stock + sky, 2 * max(stock + order - demand, 0) + new] += p * q
            lost = max(demand - stock - order, 0) * (9, 4)[new]
            g[2 * stock + sky, a] += p * q * (0.01 * stock + 2 * (order > 0) + lost)
    return ipi.MDP(P, costs=g, discount=0.98)


def assert_same_pairs(mdp, expected):
    ours, theirs = mdp.to_pairs(), expected.to_pairs()
    assert np.array_equal(ours[0], theirs[0]) and np.array_equal(ours[1], theirs[1])
    assert abs(ours[2] - theirs[2]).max() < 1e-12 and np.allclose(ours[3], theirs[3], rtol=1e-13, atol=0)


@pytest.mark.parametrize("store", [True, False])
def test_outcomes_are_merged_as_a_loop_would(store):
    mdp, expected = shop(store=store), shop_by_loops()
    assert_same_pairs(mdp, expected)
    assert mdp.count()[0] == expected.count()[0] and mdp.to_pairs()[2].nnz == expected.count()[1]
    assert_close(ipi.solve(mdp).value, optimal_value_by_lu(expected))


@pytest.mark.parametrize(
    "form",
    [np.array, np.hstack, np.column_stack, lambda rows: np.stack(rows, axis=-1), tuple],
    ids=["array", "hstack", "column_stack", "stack", "tuple"],
)
def test_the_forms_of_probabilities(form):
    assert_same_pairs(shop(weather=lambda *pair: form(weather(*pair))), shop())


def test_the_forms_of_a_point():
    def by_name(*arguments):
        return dict(zip(("sky", "stock"), step(*arguments)[::-1], strict=True))

    assert_same_pairs(shop(by_name), shop())
    assert_same_pairs(shop(lambda state, *rest: state._replace(**by_name(state, *rest))), shop())


@pytest.mark.parametrize("seed", range(3))
def test_interpolation_is_scipys(seed):
    """On uneven axes, one of them out of order, with next points beyond both ends."""
    random = np.random.default_rng(seed)
    axes = {"x": np.sort(random.normal(size=40)), "y": random.permutation(np.linspace(0, 2, 30) ** 2), "z": [1.5]}
    noise, chances, pushes = [-0.3, 0.0, 0.4], [0.2, 0.5, 0.3], [-1.0, 0.0, 0.5]

    def moved(x, y, push, w):
        return 0.9 * x + push * y + w, y + w * x

    mdp = ipi.MDP.from_shocks(
        lambda s, push, w: (*moved(s.x, s.y, push, w), s.x), {"w": (noise, chances)}, lambda s, push, w: 0, 1,
        state_space=axes, action_space={"push": pushes}, interpolate=True,
    )  # fmt: skip
    value, order = random.random((40, 30)), np.argsort(axes["y"])
    between = RegularGridInterpolator((axes["x"], axes["y"][order]), value[:, order])
    x, y = moved(*np.meshgrid(axes["x"], axes["y"], pushes, noise, indexing="ij"))
    expected = between((x.clip(axes["x"][0], axes["x"][-1]), y.clip(0, 4))) @ chances
    assert np.allclose(ipi.q_values(mdp, value.ravel()), expected.reshape(-1, 3), rtol=0, atol=1e-13)


def line(step, shocks, cost=lambda x, u, w: 1, **keywords):
    return ipi.MDP.from_shocks(
        step, shocks, cost, 0.5, state_space={"x": np.linspace(0, 1, 11)}, action_space={"u": [0, 1]}, **keywords
    )


def test_a_point_that_misses_by_rounding_stays_one_entry():
    assert line(lambda x, u, _: x + 0.1 * u + 0.2, {}, interpolate=True).count() == (22, 22)


def test_what_cannot_happen_is_not_looked_at():
    shocks = {"w": ([0, np.nan], lambda x, u: [np.where(u, -3, 1), np.where(u, np.nan, 0)])}
    mdp = line(lambda x, u, w: x + w + 5 * u, shocks, lambda x, u, w: np.where(u, np.inf, 1 + w))
    assert mdp.count() == (11, 11)
    assert_close(ipi.solve(mdp).value, np.full(11, 2))


def test_one_possible_infinite_cost_rules_an_action_out():
    mdp = line(lambda x, u, w: x, {"w": ([0, 1], [1 - 1e-9, 1e-9])}, lambda x, u, w: np.where(u * w, np.inf, 1 - u))
    assert not ipi.solve(mdp).policy.any()


@pytest.mark.parametrize("store", [True, False])
def test_weights_and_episodes(store):
    assert_same_pairs(shop(chances=[2, 4, 3, 1], normalize=True, store=store), shop())
    ending = line(lambda x, u, w: x, {"w": ([1, 3], [0.25, 0.25])}, lambda x, u, w: w, substochastic=True, store=store)
    assert_close(ipi.solve(ending).value, [*[2 / 0.75] * 11, 0])


def _fails_once(state, order, shock):
    if ((state.stock == 321) & (order == 3) & (shock.demand == 2)).any():
        raise KeyError("here")
    return step(state, order, shock)


PLACE = r"state 642 \(stock=321, sky='wet'\), action 2 \(order=3\)"


def _at_place(state, order):
    return (state.stock == 321) & (order == 3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"step": _fails_once}, PLACE + ", shock demand=2, weather='wet': in step, a callback raised KeyError"),
        (
            {"step": lambda s, a, w: (s.stock + 0.5 * (_at_place(s, a) & (w.demand == 5)), s.sky)},
            PLACE + r", shock demand=5, weather='wet': in the next state, 321.5 is not a point.*interpolate=True",
        ),
        (
            {"cost": lambda s, a, w: cost(s, a, w) * np.where(_at_place(s, a) & (w.demand == 1), np.nan, 1)},
            PLACE + ", shock demand=1, weather='wet': the cost is nan",
        ),
        (
            {"weather": lambda s, a: [0.5, 0.5 + 0.1 * _at_place(s, a)]},
            PLACE + ": the probabilities of weather sum to 1.1",
        ),
        (
            {"weather": lambda s, a: [0.5, np.where(_at_place(s, a), np.nan, 0.5)]},
            PLACE + ": the probability of weather='dry' is nan",
        ),
        ({"step": lambda s, a, w: (s.stock * np.nan, s.sky), "interpolate": True}, "nan is not a point of the axis"),
        ({"step": lambda s, a, w: (s.stock - 7 * w.demand, s.sky)}, "demand=1.*-7 is not a point of the axis"),
        ({"step": lambda s, a, w: (s.stock + w.demand, s.sky)}, "600 is not a point of the axis"),
        ({"step": lambda s, a, w: ([s.stock, 1], s.sky)}, "its stock is not an array"),
        ({"step": lambda s, a, w: (s.stock, "damp")}, "'damp' is not a point of the axis 'sky'"),
        ({"step": lambda s, a, w: (s.sky, s.stock)}, "its stock must be numbers"),
        ({"step": lambda s, a, w: s.stock}, r"a coordinate on each of the axes \(stock, sky\)"),
        ({"step": lambda s, a, w: (s.stock.ravel(), s.sky)}, "its stock has shape"),
        ({"step": lambda s, a, w: (max(s.stock - w.demand, 0), s.sky)}, "it gets arrays"),
        ({"weather": lambda s, a: [0.5, 0.25, 0.25]}, "a list with an entry for each of its 2 values"),
        ({"chances": [0.2, 0.4, 0.3, 0.09]}, "the probabilities of demand sum to 0.99, not 1.*normalize=True"),
        ({"chances": [0.5, 0.7, -0.2, 0]}, "the probability of demand=2 is -0.2"),
        ({"chances": [1]}, "demand has 4 values"),
        ({"cost": 3}, r"must be functions of \(state, action, shock\)"),
    ],
)
def test_an_error_names_its_place(keywords, message):
    with pytest.raises(ipi.ModelError, match=message):
        shop(**keywords)


@pytest.mark.parametrize(
    "shocks", [[1], {"w": [1, 2, 3]}, {"w": ([], [])}, {"w": ([1, "a"], [0.5, 0.5])}, {"w": (2, 1)}]
)
def test_bad_shocks_are_refused(shocks):
    with pytest.raises(ipi.ModelError, match="values"):
        line(lambda x, u, w: x, shocks)
