"""Undiscounted answers by trying every policy, in exact arithmetic. P is dense (S, A, S), in eighths."""

import itertools
import math
from fractions import Fraction

import numpy as np

from reference import CHAINS, hard_model

INF, UNDEFINED = math.inf, math.nan


def trap_model(seed):
    """Small, with traps, free cycles, cycles that cancel, periods and several chains. Also a target."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 7), rng.integers(1, 4)
    P = hard_model(seed, n, 2 if n == 6 and m == 3 else m, CHAINS[seed % len(CHAINS)], "plain")[0]
    m = P.shape[1]
    for s, a in np.argwhere(rng.random((n, m)) < 0.5):
        P[s, a] = np.eye(n)[rng.integers(n, size=rng.integers(1, 3))].mean(axis=0)
    amounts = [(0, 0, 1, 3), (0, 0, -1, -2), (0, 0, 0, -1, 1, 1, 2), (1, 2, 5), (-1, 1)][rng.integers(5)]
    g = rng.choice(amounts, (n, m)).astype(float)
    for s in np.flatnonzero(rng.random(n) < 0.25):
        P[s], g[s] = np.eye(n)[s], rng.choice([0, 0, g[s, 0]])
    target = rng.random(n) < 0.2
    target[rng.integers(n)] = True
    return P, g, target


def _solved(rows):
    for k in range(len(rows)):
        pivot = next(i for i in range(k, len(rows)) if rows[i][k])
        rows[k], rows[pivot] = rows[pivot], rows[k]
        rows[k] = [x / rows[k][k] for x in rows[k]]
        rows = [
            r if i == k or not r[k] else [x - r[k] * y for x, y in zip(r, rows[k], strict=True)]
            for i, r in enumerate(rows)
        ]
    return [row[-1] for row in rows]


class Chain:
    """One policy. States in ``target`` absorb for nothing."""

    def __init__(self, P, g, policy, target=None):
        self.n = n = len(g)
        self.P, self.g = P[np.arange(n), policy], g[np.arange(n), policy]
        if target is not None:
            self.P[target], self.g[target] = np.eye(n)[target], 0
        self.reaches = np.linalg.matrix_power(np.eye(n) + self.P, n) > 0
        self.recurrent = (self.reaches <= self.reaches.T).all(axis=1)

    def _until_recurrent(self, costs, final):
        rows = [
            [Fraction(s == t) - (0 if self.recurrent[s] else Fraction(self.P[s, t])) for t in range(self.n)]
            + [Fraction(final[s] if self.recurrent[s] else costs[s])]
            for s in range(self.n)
        ]
        return np.array(_solved(rows), float)

    def class_gains(self):
        gains = [Fraction(0)] * self.n
        for s in np.flatnonzero(self.recurrent):
            members = np.flatnonzero(self.reaches[s]).tolist()
            rows = [[Fraction(self.P[i, j]) - (i == j) for i in members] + [Fraction(0)] for j in members[1:]]
            shares = _solved([*rows, [Fraction(1)] * (len(members) + 1)])
            gains[s] = sum(share * Fraction(self.g[i]) for share, i in zip(shares, members, strict=True))
        return gains

    def gain(self):
        return self._until_recurrent([0] * self.n, self.class_gains())

    def reach(self, target):
        return self._until_recurrent([0] * self.n, target.astype(int).tolist())

    def total(self):
        gains = np.array(self.class_gains(), float)
        up, down, swings = (
            self.reaches @ (self.recurrent & kind) for kind in (gains > 0, gains < 0, (gains == 0) & (self.g != 0))
        )
        finite = self._until_recurrent(self.g, [0] * self.n)
        return np.select([up & down, up, down, swings], [UNDEFINED, INF, -INF, UNDEFINED], finite)


def chains(P, g, target=None):
    return [Chain(P, g, list(policy), target) for policy in itertools.product(range(g.shape[1]), repeat=len(g))]


def least_total_until(P, g, target):
    """Over the policies that get there for sure; -inf where one of them can first go round a gaining cycle."""
    every = chains(P, g, target)
    best = np.min([np.where(chain.reach(target) == 1, chain.total(), INF) for chain in every], axis=0)
    for chain in every:
        gains = np.array(chain.class_gains(), float)
        best[(chain.reaches @ (gains < 0)) & ~(chain.reaches @ (best == INF))] = -INF
    return best


METHODS = ({}, {"method": "pi"}, {"ksp_type": "gmres"}, {"reuse_pc": True}, {"method": "vi"})


def agree(actual, expected, bound=None):
    np.testing.assert_allclose(actual, expected, rtol=1e-7, atol=1e-11)
    finite = np.isfinite(expected)
    assert (
        bound is None or (np.abs(actual[finite] - expected[finite]) <= bound + 1e-15 * np.abs(expected[finite])).all()
    )
