"""How models-v5.pickle.xz was made, with the package as of b84774b on Python 3.11. It must never be made again.

The pickle has the Python version, and by name each model's own pickle with its solution's. A model that keeps
functions holds their byte code, which only that version of Python can run.
"""

import lzma
import pickle
import sys

import numpy as np

import ipi_petsc as ipi

AXES = {"state_space": {"x": 4, "y": ["low", "high"]}, "action_space": {"a": 3}}
CHAIN = np.array([[0.7, 0.3], [0.4, 0.6]])
MATRIX = np.kron(np.eye(4), CHAIN)


def constructors():
    def cost(s, a):
        return np.where((s == 1) & (a == 2), np.inf, (s // 2 - a) ** 2 + 0.5 * (s % 2) + 0.1 * a)

    def cost_of_point(s, a, *shock):
        return np.where((s.x == 0) & (a == 2), np.inf, (s.x - a) ** 2 + 0.1 * a + sum(shock))

    def rows(s, a, kept=1.0):
        return kept * CHAIN[s % 2], 2 * np.asarray(a)[..., None] + np.arange(2)

    def row_of_point(s, a):
        return {(a, "low"): 0.25, (a, "high"): 0.75}

    def rows_of_points(s, a):
        return [0.25, 0.75], (a[:, None], ["low", "high"])

    def after(s, a):
        return 2 * a + s % 2

    def step(s, a, w):
        return a + 0.5 * w, np.where(w, "high", "low")

    function, post_decision, shocks = ipi.MDP.from_function, ipi.MDP.from_post_decision, ipi.MDP.from_shocks
    table = np.arange(8)[:, None], np.arange(3)
    coin = {"w": ([0, 1], lambda s, a: [0.2 + 0.1 * s.x, 0.8 - 0.1 * s.x])}
    time, rates = {"discount": 0.9}, {"continuous_time": True, "discount_rate": 0.1}
    return (
        {
            "scalar": lambda **how: function(8, 3, rows, cost, **time, **how),
            "vectorised": lambda **how: function(8, 3, rows, cost, vectorized=True, **time, **how),
            "monotone": lambda **how: function(
                None, None, rows, cost, vectorized=True, monotone="x", **AXES, **time, **how
            ),
            "points": lambda **how: function(
                None, None, row_of_point, cost_of_point, 0.9, coordinates=True, **AXES, **how
            ),
            "arrays of points": lambda **how: function(
                None, None, rows_of_points, cost_of_point, 0.9, coordinates=True, vectorized=True, **AXES, **how
            ),
            "episodes": lambda **how: function(
                8, 3, lambda s, a: rows(s, a, 0.9), cost, 0.9, substochastic=True, **how
            ),
            "rates": lambda **how: function(8, 3, rows, cost, vectorized=True, **rates, **how),
            "discounts": lambda **how: function(8, 3, rows, cost, np.linspace(0.5, 0.9, 8), vectorized=True, **how),
            "matrix": lambda **how: post_decision(after, MATRIX, cost, n_actions=3, **time, **how),
            "tables": lambda **how: post_decision(after(*table), MATRIX, cost(*table), **time, **how),
            "matrix with episodes": lambda **how: post_decision(
                after, 0.9 * MATRIX, cost, n_actions=3, substochastic=True, **time, **how
            ),
            "matrix of rates": lambda **how: post_decision(after, MATRIX, cost, n_actions=3, **rates, **how),
            "kron": lambda **how: post_decision(after, ipi.kron(4, CHAIN), cost, monotone="x", **AXES, **time, **how),
            "chains": lambda **how: post_decision(
                lambda s, a: (a, s.y), {"y": CHAIN}, cost_of_point, coordinates=True, **AXES, **time, **how
            ),
            "shocks": lambda **how: shocks(step, coin, cost_of_point, interpolate=True, **AXES, **time, **how),
            "shocks with rates": lambda **how: shocks(
                step, coin, lambda s, a, w: cost_of_point(s, a), interpolate=True, **AXES, **rates, **how
            ),
            "reachable": lambda **how: ipi.MDP.from_reachable(
                ["a"],
                lambda s: range(2),
                lambda s, a: {(s + "b")[:3]: 0.5, "a": 0.5},
                lambda s, a: len(s) - a,
                0.9,
                **how,
            ),
        },
        cost,
        cost_of_point,
    )


def models():
    builders, cost, cost_of_point = constructors()
    for store in (True, False):
        built = {name: build(store=store) for name, build in builders.items()}
        built["new costs"] = built["matrix with episodes"].with_rewards(lambda s, a: -2 * cost(s, a))
        built["new table"] = built["episodes"].with_costs(np.arange(8.0))
        built["new costs of shocks"] = built["shocks"].with_costs(lambda s, a, w: cost_of_point(s, a, 3 * w))
        built["new costs of points"] = built["points"].with_costs(
            lambda s, a: 2 * cost_of_point(s, a), coordinates=True
        )
        built["new costs of labels"] = built["reachable"].with_costs(lambda s, a: len(s) + a, coordinates=True)
        yield from ((name if store else f"{name}, not stored", mdp) for name, mdp in built.items())
    yield "savings", ipi.gallery.savings(6, 2)
    yield "growth", ipi.gallery.growth(8)
    yield "tandem", ipi.gallery.tandem(3)


if __name__ == "__main__":
    pickles = {}
    for name, mdp in models():
        solution = ipi.solve(mdp)
        pickles[name] = pickle.dumps(mdp), pickle.dumps(solution)
    with lzma.open(sys.argv[1], "wb") as file:
        pickle.dump((sys.version_info[:2], pickles), file)
