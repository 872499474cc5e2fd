"""Answers that owe nothing to the package, and small models to ask them of. P is dense (S, A, S) throughout."""

from fractions import Fraction

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.linalg import spsolve

import ipi_petsc as ipi
from ipi_petsc.mdp import model_of


def random_model(seed, n=12, m=3, density=0.4):
    rng = np.random.default_rng(seed)
    P = rng.random((n, m, n)) * (rng.random((n, m, n)) < density)
    np.put_along_axis(P, rng.integers(n, size=(n, m, 1)), 0.5, axis=2)
    return P / P.sum(axis=2, keepdims=True), rng.normal(size=(n, m))


def make(P, g, discount=0.9, **keywords):
    return ipi.MDP(P, costs=g, discount=discount, action_axis=1, **keywords)


def system(P, g, discount, policy):
    states = np.arange(len(g))
    return np.eye(len(g)) - discount * P[states, policy], g[states, policy]


def bellman(P, g, discount, value):
    return (g + discount * P @ value).min(axis=1)


def optimal_value(P, g, discount):
    """Textbook policy iteration with dense solves."""
    policy, states = g.argmin(axis=1), np.arange(len(g))
    while True:
        value = np.linalg.solve(*system(P, g, discount, policy))
        q = g + discount * P @ value
        better = q.min(axis=1) < q[states, policy] - 1e-13 * np.abs(value).max()
        if not better.any():
            return value
        policy = np.where(better, q.argmin(axis=1), policy)


def optimal_value_by_lu(mdp):
    """Textbook policy iteration with SciPy, for a large sparse model of costs."""
    states, _, matrix, costs = mdp.to_pairs()
    policy = firsts = np.searchsorted(states, np.arange(mdp.n_states))
    while True:
        value = spsolve(sp.csc_matrix(sp.identity(mdp.n_states) - mdp.discount * matrix[policy]), costs[policy])
        q = costs + mdp.discount * (matrix @ value)
        best = np.lexsort((q, states))[firsts]
        is_better = q[best] < q[policy] - 1e-13 * np.abs(value)
        if not is_better.any():
            return value
        policy = np.where(is_better, best, policy)


def linear_programme(P, g, discount):
    """V* is the largest V with V ≤ g + γPV."""
    n, m = g.shape
    rows = np.repeat(np.eye(n), m, axis=0) - discount * P.reshape(n * m, n)
    available = np.isfinite(g.ravel())
    return linprog(-np.ones(n), A_ub=rows[available], b_ub=g.ravel()[available], bounds=(None, None)).x


def rational_evaluation(P, g, discount, policy):
    """One policy's value in exact arithmetic, on the rows as given."""
    n, gamma = len(g), Fraction(discount)
    rows = [
        [(s == t) - gamma * Fraction(P[s, a, t]) for t in range(n)] + [Fraction(g[s, a])] for s, a in enumerate(policy)
    ]
    for k in range(n):  # diagonally dominant, so no pivoting
        rows[k] = [x / rows[k][k] for x in rows[k]]
        rows = [
            r if i == k or not r[k] else [x - r[k] * y for x, y in zip(r, rows[k], strict=True)]
            for i, r in enumerate(rows)
        ]
    return [row[-1] for row in rows]


def rational_solution(P, g, discount):
    """Policy iteration in exact arithmetic: V*, an optimal policy, and each state's Q-values by action."""
    available = [np.flatnonzero(np.isfinite(costs)).tolist() for costs in g]
    policy = [actions[0] for actions in available]
    while True:
        value = rational_evaluation(P, g, discount, policy)
        q = [
            {
                a: Fraction(g[s, a])
                + Fraction(discount) * sum(Fraction(p) * v for p, v in zip(P[s, a], value, strict=True) if p)
                for a in actions
            }
            for s, actions in enumerate(available)
        ]
        improved = [min(q[s], key=lambda a, s=s: (q[s][a], a != policy[s])) for s in range(len(g))]
        if improved == policy:
            return value, policy, q
        policy = improved


def rational_value(P, g, discount):
    return rational_solution(P, g, discount)[0]


class Exact:
    """A model's exact answer, and the scale of each state: its expected discounted |cost|, or else the least other."""

    def __init__(self, P, g, discount):
        self.value, policy, self.q = rational_solution(P, g, discount)
        scales = np.array(rational_evaluation(P, np.abs(g), discount, policy), float)
        self.scales = np.where(scales > 0, scales, scales[scales > 0].min() if scales.any() else 0)

    def errors(self, value):
        return np.array([float(abs(Fraction(ours) - true)) for ours, true in zip(value, self.value, strict=True)])

    def check(self, solution, share=1e-7):
        assert (self.errors(solution.value) <= share * self.scales).all()
        losses = np.array([float(self.q[s][a] - self.value[s]) for s, a in enumerate(solution.policy)])
        assert (losses <= share * self.scales).all()


def spread_model(seed, n=None, m=None):
    """Costs of both signs over up to 30 powers of ten, with free states, free actions, walls and ties."""
    rng = np.random.default_rng(seed)
    n, m = n or rng.integers(2, 11), m or rng.integers(1, 4)
    P, _ = hard_model(seed, n, m, CHAINS[seed % len(CHAINS)], "plain")
    powers = rng.uniform(-1, 1, (n, rng.choice([1, m]))) * rng.choice([1, 6, 15])
    is_round = rng.random() < 0.3  # so that terms can cancel exactly
    g = 10 ** (5 * np.round(powers / 5) + np.zeros(m) if is_round else powers + rng.random((n, m)))
    g *= np.where(rng.random((n, m)) < rng.choice([0, 0.3, 0.5, 1]), -1, 1)
    g[rng.random((n, m)) < rng.choice([0, 0.3, 0.8])] = 0
    for s in np.flatnonzero(rng.random(n) < 0.2):
        actions = slice(None) if rng.random() < 0.7 else 0
        P[s, actions], g[s, actions] = np.eye(n)[s], rng.choice([0, 0, 1e20, g[s, 0]])
    tied = rng.random(n) < 0.3
    P[tied, -1], g[tied, -1] = P[tied, 0], g[tied, 0]
    return P, g


def inner_iterates(name, A, b, start):
    """The paper's four inner solvers, as its formulas have them."""
    theta, basis = start, np.zeros((len(b), 0))
    first = direction = b - A @ start
    while True:
        residual = b - A @ theta
        if name == "richardson":
            theta = theta + residual
        elif name == "gmres":
            basis = np.linalg.qr(np.column_stack([basis, direction]))[0]
            theta = start + basis @ np.linalg.lstsq(A @ basis, first, rcond=None)[0]
            direction = A @ basis[:, -1]
        else:
            step = residual if name == "mr" else A.T @ residual
            theta = theta + step * ((A @ step) @ residual) / ((A @ step) @ (A @ step))
        yield theta


def inexact_policy_iteration(name, P, g, discount, alpha, atol, max_inner_iter=500, max_iter=100_000):
    """Algorithm 3. Returns V after each step, the inner iterations of each, and whether each met the rule."""
    value, values, counts, met = np.zeros(len(g)), [], [], []
    while (residual := np.abs(bellman(P, g, discount, value) - value).max()) > atol and len(values) < max_iter:
        A, b = system(P, g, discount, (g + discount * P @ value).argmin(axis=1))
        for count, theta in enumerate(inner_iterates(name, A, b, value), 1):
            is_met = np.abs(b - A @ theta).max() <= alpha * residual
            if is_met or count == max_inner_iter:
                break
        value = theta
        values.append(value)
        counts.append(count)
        met.append(is_met)
    return values, counts, met


def dense_form(mdp):
    """A model's own numbers as (P, g), in costs."""
    pairs, n, m = model_of(mdp).own_pairs(), mdp.n_states, mdp.n_actions
    P, g = np.zeros((n, m, n)), np.full((n, m), np.inf)
    P[pairs.states, pairs.actions] = pairs.matrix(n).toarray()
    g[pairs.states, pairs.actions] = -pairs.payoffs if mdp.maximize else pairs.payoffs
    return P, g


def assert_close(actual, expected, tolerance=1e-8):
    """To within ``tolerance`` of the largest value."""
    expected = np.asarray(expected)
    assert np.shape(actual) == expected.shape
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


CHAINS = ("random", "deterministic", "periodic", "reducible", "line", "absorbing")
COSTS = ("plain", "tiny", "huge", "penalties", "traps", "zero", "tied", "sparse", "unavailable")
DISCOUNTS = (0.0, 0.3, 0.9, 0.999, 1 - 1e-5, 1 - 1e-7)


def hard_model(seed, n, m, chain, costs):
    """Probabilities are multiples of 1/8, so that every row sums to exactly 1."""
    rng = np.random.default_rng(seed)
    s = np.arange(n)[:, None, None]
    targets = rng.integers(n, size=(n, m, 8))
    if chain == "deterministic":
        targets[:] = targets[:, :, :1]
    elif chain == "periodic":
        period = next((d for d in (5, 3, 2) if n % d == 0), n)
        targets = targets // period * period + (s + 1) % period
    elif chain == "reducible":
        targets = np.minimum(s // 3 * 3 + targets % 3, n - 1)
    elif chain == "line":
        targets = np.clip(s + rng.integers(-1, 2, size=targets.shape), 0, n - 1)
    elif chain == "absorbing":
        targets[-1] = n - 1
    g = rng.normal(size=(n, m)) * {"tiny": 1e-12, "huge": 1e12, "zero": 0}.get(costs, 1)
    if costs in ("penalties", "unavailable"):
        g[:, 1:][rng.random((n, m - 1)) < 0.4] = 1e20 if costs == "penalties" else np.inf
    elif costs == "traps":
        g[0], targets[0] = 1e20, 0
    elif costs == "tied":
        g[:], targets[:] = g[:, :1], targets[:, :1]
    elif costs == "sparse":
        g *= rng.random((n, m)) < 0.2
    P = np.zeros((n, m, n))
    np.add.at(P, (s, np.arange(m)[:, None], targets), 1 / 8)
    return P, g


METHODS = [
    {},
    {"method": "pi"},
    {"method": "vi"},
    {"method": "vi", "shift": True},
    {"vi_alpha": 1.2},
    {"opi_steps": 7},
    {"method": "opi", "shift": True, "sweeps": 1},
    {"method": "ipi"},
    {"ksp_type": "richardson", "nu": 1.1},
    {"ksp_type": "richardson", "pc_type": "jacobi"},
    {"ksp_type": "richardson", "pc_type": "gs"},
    {"ksp_type": "richardson", "omega": 0.9},
    {"ksp_type": "richardson", "batch_size": 5},
    {"ksp_type": "mr"},
    {"ksp_type": "sd"},
    {"restart": 3},
    {"alpha": "decreasing"},
    {"alpha": "adaptive"},
    {"alpha": "guaranteed"},
    {"alpha": lambda step, residual: 0.5 / (step + 2)},
    {"pc_type": "shift", "shift": True},
    {"ksp_type": "bcgs", "pc_type": "ilu", "reorder": True, "reuse_pc": True, "sweeps": 2},
    {"shift": False, "sweeps": 0, "reorder": False, "reuse_pc": False, "skipping": False},
]


def changed(array, place, number):
    array = np.array(array, dtype=np.result_type(np.asarray(array), number))
    array[place] = number
    return array
