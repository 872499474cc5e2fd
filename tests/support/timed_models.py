"""Models in continuous time or with a discount for each pair, and their answers by other means."""

from fractions import Fraction

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import ipi_petsc as ipi

SPEEDS = [0.4, 1.1, 2.5]


def queue_arrays(n):
    """Jobs arrive at rate 1, and a faster server costs more. The rates of each action, and the costs (n, m)."""
    rates = [sp.diags([np.full(n - 1, speed), np.ones(n - 1)], [-1, 1], format="csr") for speed in SPEEDS]
    return rates, 0.3 * np.arange(n)[:, None] + np.square(SPEEDS)


def queue(n, **keywords):
    rates, costs = queue_arrays(n)
    return ipi.MDP(rates, costs=costs, continuous_time=True, **keywords)


def policy_iteration(weights, costs):
    """For V = min g + WV, where ``weights`` has each action's W."""
    n, stacked, policy = len(costs), sp.vstack(weights, "csr"), costs.argmin(axis=1)
    while True:
        chosen = np.arange(n), policy
        value = spsolve((sp.eye(n) - stacked[policy * n + np.arange(n)]).tocsc(), costs[chosen])
        q = costs + (stacked @ value).reshape(-1, n).T
        is_better = q.min(axis=1) < q[chosen] - 1e-12 * np.abs(value)
        if not is_better.any():
            return value
        policy = np.where(is_better, q.argmin(axis=1), policy)


def value_of_rates(rates, costs, discount_rate):
    leaving = np.column_stack([np.asarray(matrix.sum(axis=1)).ravel() for matrix in rates]) + discount_rate
    return policy_iteration([sp.diags(1 / leaving[:, a]) @ matrix for a, matrix in enumerate(rates)], costs / leaving)


def exact_value_of_rates(rates, costs, discount_rate):
    """Policy iteration in fractions, for dense rates (m, n, n) without a diagonal."""
    exact = np.vectorize(Fraction, otypes=[object])
    rates, costs, n = exact(rates), exact(costs), len(costs)
    leaving, policy = rates.sum(axis=2).T + Fraction(discount_rate), np.zeros(n, int)
    while True:
        chosen = np.arange(n), policy
        system = np.column_stack([np.diag(leaving[chosen]) - rates[chosen[::-1]], costs[chosen]])
        for pivot in range(n):
            system[pivot] /= system[pivot, pivot]
            for row in set(range(n)) - {pivot}:
                system[row] -= system[row, pivot] * system[pivot]
        q = (costs + rates.dot(system[:, -1]).T) / leaving
        if (q.min(axis=1) == q[chosen]).all():
            return system[:, -1].astype(float)
        policy = q.argmin(axis=1)


def criss_cross(room):
    """One server works on queue 1, whose jobs go on to queue 2, or on queue 3. Another serves queue 2."""

    def step(s, serve, event):
        first = s.first + (event == "arrive 1") - (event == "serve 1")
        return first, s.second + (event == "serve 1") - (event == "serve 2"), s.third + third(event)

    def third(event):
        return 1 * (event == "arrive 3") - (event == "serve 3")

    def rates(s, serve):
        may_move = (s.first > 0) & (s.second < room - 1)
        arrivals = [0.6 * (s.first < room - 1), 0.6 * (s.third < room - 1)]
        return [*arrivals, 2 * (serve == 1) * may_move, 1 * (s.second > 0), 2 * (serve == 3) * (s.third > 0)]

    return ipi.MDP.from_shocks(
        step, {"event": (["arrive 1", "arrive 3", "serve 1", "serve 2", "serve 3"], rates)},
        lambda s, serve, event: s.first + s.second + s.third, continuous_time=True,
        state_space={"first": room, "second": room, "third": room}, action_space={"serve": [1, 3]},
    )  # fmt: skip
