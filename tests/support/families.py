"""Queues, walks, grids and lakes of any size, and answers to check them against that share no code with the solver."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import ipi_petsc as ipi


def neighbours(side):
    """Up, down, left and right of each cell, or the cell itself at an edge."""
    row, column = np.divmod(np.arange(side**2), side)
    steps = [(-1, 0), (1, 0), (0, -1), (0, 1)]
    return np.stack([(row + a).clip(0, side - 1) * side + (column + b).clip(0, side - 1) for a, b in steps], 1)


def engine(n, discount):
    """Rust's replacement model."""
    miles = np.arange(n)
    wear = sum(p * sp.identity(n, format="csr")[np.minimum(miles + k, n - 1)] for k, p in enumerate([0.39, 0.6, 0.01]))
    return ipi.MDP.from_post_decision(np.c_[miles, 0 * miles], wear, np.c_[0.0023 * miles, np.full(n, 10.0)], discount)


def walk(down, up=None, absorbing=False):
    """A birth-death chain that reflects at both ends, or stops there. What is left of 1 stays."""
    n, s = len(down), np.arange(len(down))
    up = 1 - down if up is None else up
    targets = np.stack([np.maximum(s - 1, 0), np.minimum(s + 1, n - 1), s])
    if absorbing:
        targets[:, [0, -1]] = s[[0, -1]]
    chances = np.concatenate([down, up, np.maximum(1 - down - up, 0)])
    return sp.csr_matrix((chances, (np.tile(s, 3), targets.ravel())), shape=(n, n))


def slippery_grid(side, slip=0.25, holes=0.0, seed=0, wind=0.0):
    """The matrices, and the holes, which absorb. A slip goes any way; the wind blows up, in the lower half."""
    n, moves = side**2, neighbours(side)
    is_hole = np.random.default_rng(seed).random(n) < holes
    is_hole[[n // 2 + side // 3, n - 1]], is_hole[0] = True, False
    moves[is_hole] = np.flatnonzero(is_hole)[:, None]
    ways = [sp.identity(n, format="csr")[to] for to in moves.T]
    blown = sp.diags(wind * (np.arange(n) >= n // 2))
    return [
        (sp.identity(n) - blown) @ ((1 - slip) * way + slip / 4 * sum(ways)) + blown @ ways[0] for way in ways
    ], is_hole


def lake(side, holes=0.1, seed=0):
    """FrozenLake's matrices and holes: a move goes ahead or to either side, with equal chances."""
    n, moves = side**2, neighbours(side)
    is_hole = np.random.default_rng(seed).random(n) < holes
    is_hole[[0, 1, side, n - 1]] = False
    moves[is_hole] = np.flatnonzero(is_hole)[:, None]
    ways = [sp.identity(n, format="csr")[to] for to in moves.T]
    return [(sum(ways) - ways[way ^ 1]) / 3 for way in range(4)], is_hole


def ladder(n, size):
    """Rings of ``size`` states, each of which may be gone round, or left for the ring on either side at even odds."""
    s = np.arange(n)
    ring = s - s % size + (s + 1) % size
    turn, down, up = (sp.identity(n, format="csr")[to] for to in (ring, np.maximum(s - size, 0), (s + size) % n))
    is_inner = sp.diags(1.0 * ((s >= size) & (s < n - size)))
    return [turn, is_inner @ (down + up) / 2 + (sp.identity(n) - is_inner) @ turn]


def chain_of_blocks(sizes, seed):
    """Random blocks, each of which may leak into those before it."""
    rng, n = np.random.default_rng(seed), sum(sizes)
    stops = np.repeat(np.cumsum(sizes), sizes)
    firsts, states = stops - np.repeat(sizes, sizes), np.repeat(np.arange(n), 2)
    inside = rng.integers(firsts[states, None], stops[states, None], (2 * n, 3))
    columns = np.column_stack([inside, rng.integers(stops[states])])
    P = sp.csr_matrix((rng.dirichlet(np.ones(4), 2 * n).ravel(), columns.ravel(), 4 * np.arange(2 * n + 1)), (2 * n, n))
    return ipi.MDP(P, costs=rng.random((n, 2)), discount=0.999)


def shuffled(mdp):
    states, actions, matrix, costs = mdp.to_pairs()
    new = np.random.default_rng(0).permutation(mdp.n_states)
    return ipi.MDP.from_pairs(new[states], actions, matrix[:, np.argsort(new)], costs, mdp.discount)


def emptying_cost(down, up, costs):
    """The least total until state 0 of a birth-death model. Each argument is (states, actions)."""
    step, steps = 0.0, []
    for chances in zip(down[:0:-1].tolist(), up[:0:-1].tolist(), costs[:0:-1].tolist(), strict=True):
        steps.append(step := min((cost + rise * step) / fall for fall, rise, cost in zip(*chances, strict=True)))
    return np.cumsum([0.0, *steps[::-1]], dtype=np.longdouble).astype(float)


def chance_of_ruin(down, up):
    """Of reaching state 0 before the last."""
    logs = np.cumsum(np.log(np.append(1, down[1:-1] / up[1:-1]).astype(np.longdouble)))
    tails = np.logaddexp.accumulate(logs[::-1])[::-1]
    return np.append(np.exp(tails - tails[0]), 0).astype(float)


def shares_of_walk(down, up):
    logs = np.cumsum(np.log(np.append(1, up[:-1] / down[1:]).astype(np.longdouble)))
    return (np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()).astype(float)


def least_gain_of_walk(down, up, costs):
    """And its scale. Each pass finds the best policy for the last one's gain (Dinkelbach)."""
    states, policy, gain = np.arange(len(costs)), down.argmax(axis=1), np.inf
    while True:
        shares, paid = shares_of_walk(down[states, policy], up[states, policy]), costs[states, policy]
        if not shares @ paid < gain or costs.shape[1] == 1:
            return shares @ paid, shares @ np.abs(paid)
        gain, step = shares @ paid, 0.0
        for s, chances in reversed(list(enumerate(zip(down.tolist(), up.tolist(), costs.tolist(), strict=True)))):
            options = [
                (cost - gain + rise * step) / (fall if s else 1) for fall, rise, cost in zip(*chances, strict=True)
            ]
            step = min(options)
            policy[s] = options.index(step)


def improved_by_lu(matrices, costs, is_end, policy):
    """The value of ``policy`` by SciPy's LU, and that after policy iteration. Costs are (states, actions)."""
    n, stacked, values = len(policy), sp.vstack(matrices, "csr"), []
    states, going = np.arange(n), sp.diags((1 - 1e-14) * ~is_end)
    for _ in range(30):
        system = sp.csc_matrix(sp.identity(n) - going @ stacked[policy * n + states])
        factors = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        values.append(factors.solve(costs[states, policy] * ~is_end))
        q = costs + (stacked @ values[-1]).reshape(-1, n).T
        is_better = ~is_end & (q.min(axis=1) < q[states, policy] - 1e-11 * np.abs(values[-1]))
        if not is_better.any():
            break
        policy = np.where(is_better, q.argmin(axis=1), policy)
    return values[0], values[-1]


def shop_by_pairs(n, discount=0.99, comm=None):
    """An inventory that does not say that a row depends only on the stock after ordering."""
    demands = np.arange(12)

    def transitions(stock, order):
        chances = np.broadcast_to((demands + 1) / 78, (len(stock), 12))
        return chances, np.maximum(np.minimum(stock + order, n - 1)[:, None] - demands, 0)

    def costs(stock, order):
        return abs(stock - n // 3) / 10 + 20 * (order > 0) + order

    return ipi.MDP.from_function(n, 20, transitions, costs, discount, vectorized=True, comm=comm)
