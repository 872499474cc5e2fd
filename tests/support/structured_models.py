"""Models whose axes depend on only some others, each also written out by a plain loop."""

import itertools
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc.model.callbacks import mesh
from ipi_petsc.model.equations import factoring


@contextmanager
def factoring_however_small():
    """Only speed depends on these."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mesh, "FEWEST_OUTCOMES", 0)
        patch.setattr(factoring, "_MOST_WORK", np.inf)
        patch.setattr(factoring, "_SPARSE", 0)
        yield


class DependenceGraph:
    """Each next axis, each shock's probabilities and each term of the cost is a table over some random parents."""

    def __init__(self, seed, interpolate=False, episodes=False):
        rng = self.rng = np.random.default_rng(seed)
        self.states, self.actions, self.shocks = (
            rng.integers(1, 5, rng.integers(least, 4)).tolist() for least in (2, 1, int(episodes))
        )
        self.states = [size + interpolate for size in self.states]
        self.sizes = self.states + self.actions + self.shocks
        self.n_pair_axes = len(self.states) + len(self.actions)
        self.interpolate, self.episodes = interpolate, episodes
        self.following = [self.table(partial(self.points, size)) for size in self.states]
        self.terms = [self.table(lambda shape: rng.normal(size=shape)) for _ in range(4)]
        self.is_ruled_out = self.table(lambda shape: rng.random(shape) < 0.3, self.n_pair_axes)
        self.probabilities = [self.table(partial(self.rows, size), self.n_pair_axes) for size in self.shocks]

    def table(self, fill, n_candidates=None):
        parents = np.flatnonzero(self.rng.random(n_candidates or len(self.sizes)) < 0.35).tolist()
        entries = np.asarray(fill(tuple(self.sizes[parent] for parent in parents)))
        return lambda point: entries[tuple(point[parent] for parent in parents)]

    def points(self, size, shape):
        return self.rng.random(shape) * (size - 1) if self.interpolate else self.rng.integers(size, size=shape)

    def rows(self, size, shape):
        weights = self.rng.random((*shape, size)) * (self.rng.random((*shape, size)) < 0.8)
        weights[..., 0] += 0.1
        weights /= weights.sum(axis=-1, keepdims=True)
        return weights * self.rng.choice([1, 0.7], (*shape, 1)) if self.episodes else weights

    def is_available(self, point):
        return ~self.is_ruled_out(point) | (sum(point[len(self.states) : self.n_pair_axes]) == 0)

    def cost(self, point):
        a, b, c, d = (term(point) for term in self.terms)
        shock = point[-1] if self.shocks else 1
        return np.where(self.is_available(point), (a + shock) * b - np.maximum(c - shock, d) / 2 + shock, np.inf)

    def model(self, **how):
        def fields(*points):
            return [field for point in points for field in (point if isinstance(point, tuple) else [point])]

        def axes(letter, sizes):
            return {f"{letter}{place}": size for place, size in enumerate(sizes)}

        shocks = {
            f"w{place}": (range(size), lambda s, a, table=table: table(fields(s, a)))
            for place, (size, table) in enumerate(zip(self.shocks, self.probabilities, strict=True))
        }
        return ipi.MDP.from_shocks(
            lambda *points: tuple(table(fields(*points)) for table in self.following),
            shocks,
            lambda *points: self.cost(fields(*points)),
            **{"discount": 0.9} | how,
            state_space=axes("s", self.states),
            action_space=axes("a", self.actions),
            interpolate=self.interpolate,
            substochastic=self.episodes,
        )

    def written_out(self):
        """P and the costs, by state and action."""
        n, m = np.prod(self.states), np.prod(self.actions)
        transitions, costs = np.zeros((n * m, n)), np.zeros(n * m)
        for number, pair in enumerate(np.ndindex(*self.states, *self.actions)):
            for shock in np.ndindex(*self.shocks):
                rows = [table(pair) for table in self.probabilities]
                chance = np.prod([row[value] for row, value in zip(rows, shock, strict=True)])
                if chance:
                    costs[number] += chance / np.prod([row.sum() for row in rows]) * self.cost(pair + shock)
                    places = [table(pair + shock) for table in self.following]
                    hats = [np.maximum(1 - abs(np.arange(k) - x), 0) for k, x in zip(self.states, places, strict=True)]
                    transitions[number] += chance * np.prod(list(itertools.product(*hats)), axis=1)
        return transitions.reshape(n, m, n), costs.reshape(n, m)


def iterated_value(transitions, costs, discount):
    value = np.zeros(len(costs))
    for _ in range(400):
        value = (costs + discount * (transitions @ value)).min(axis=1)
    return value


class Shop:
    """It has 4,410 states. Its first and last axes, the stock and the season, move together."""

    SHELF, ORDERS = 48, 30
    DEMANDS = np.arange(12)
    SEASONS = np.array([[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0.3, 0, 0.7]])
    BY_SEASON = np.exp(-np.abs(DEMANDS - np.array([[2], [5], [8]])))
    BY_SEASON /= BY_SEASON.sum(axis=1, keepdims=True)

    def step(self, now, order, shock):
        return np.maximum(now.stock + now.due - shock.demand - shock.season, 0), order, shock.season

    def cost(self, now, order, shock):
        left = now.stock + now.due - shock.demand
        total = 9 * (order > 0) + 0.2 * np.maximum(left, 0) + 4 * np.maximum(-left, 0)
        return np.where((now.stock + now.due + order <= self.SHELF) | (order == 0), total, np.inf)

    def model(self, step=None, cost=None, **how):
        shocks = {
            "demand": (self.DEMANDS, lambda now, order: self.BY_SEASON[now.season]),
            "season": (range(3), lambda now, order: self.SEASONS[now.season]),
        }
        axes = {"stock": self.SHELF + 1, "due": self.ORDERS, "season": 3}
        how = {"discount": 0.9, "state_space": axes, "action_space": {"order": self.ORDERS}} | how
        return ipi.MDP.from_shocks(step or self.on_shelf, shocks, cost or self.cost, **how)

    def on_shelf(self, now, order, shock):
        stock, due, season = self.step(now, order, shock)
        return np.minimum(stock, self.SHELF), due, season

    def q_values(self, value, discount=0.9):
        """By NumPy's broadcasting over all outcomes."""
        stock, due, season, order, demand, following = np.ix_(*map(range, (49, 30, 3, 30, 12, 3)))
        now, shock = SimpleNamespace(stock=stock, due=due), SimpleNamespace(demand=demand, season=following)
        weights = self.BY_SEASON[season, demand] * self.SEASONS[season, following]
        later = (weights * value.reshape(49, 30, 3)[self.on_shelf(now, order, shock)]).sum(axis=(4, 5))
        costs = (self.BY_SEASON[season, demand] * self.cost(now, order, shock)).sum(axis=(4, 5))
        return costs.reshape(-1, 30) + discount * later.reshape(-1, 30)
