"""Models on which plain policy iteration creeps or a KSP drags, with independent answers. As a script, on ranks."""

import numpy as np
from scipy.spatial import ConvexHull

import ipi_petsc as ipi
from families import walk


def stopping(n):
    """A fair walk that must stop at either end, and its value: a parabola over a concave hull (Dynkin)."""
    x = np.arange(n) / n
    prize, fee = 2 + x * np.sin(7 * x), 0.1
    mdp = ipi.MDP.from_shocks(
        lambda i, stop, w: np.where((stop == 1) | (i == n), n, np.clip(i + w, 0, n - 1)),
        {"w": ([-1, 1], [0.5, 0.5])},
        rewards=lambda i, stop, w: np.where(
            i == n, 0, np.where(stop, prize[i % n], np.where((i == 0) | (i == n - 1), -np.inf, -fee / n**2))
        ),
        state_space={"i": n + 1},
        action_space={"stop": 2},
        discount=1,
    )
    lowered = prize - fee * x**2
    corners = np.sort(ConvexHull(np.c_[np.r_[x, x[[0, -1]]], np.r_[lowered, -9, -9]]).vertices)[:-2]
    return mdp, np.append(np.interp(x, x[corners], lowered[corners]) + fee * x**2, 0)


def admission(n):
    """Admit or refuse arrivals to five servers that cannot keep up, and the least average cost."""
    queue = np.arange(n)
    down = np.minimum(queue, 5)[:, None] * np.ones(2) / 10.5
    up = np.outer(queue < n - 1, [0, 5.5 / 10.5])
    costs = 0.01 * queue[:, None] - 1050 * up
    mdp = ipi.MDP([walk(down[:, a], up[:, a]) for a in range(2)], costs)
    gains = []
    for limit in range(1, 300):  # the best policy admits up to a limit
        shares = np.cumprod(np.r_[1, up[:limit, 1] / down[1 : limit + 1, 1]])
        gains.append(shares @ np.r_[costs[:limit, 1], costs[limit, 0]] / shares.sum())
    return mdp, min(gains)


def gambler(n, chance=0.55, bets=10):
    return ipi.MDP.from_shocks(
        lambda x, bet, w: np.where((x == 0) | (x == n - 1), x, x + bet * w),
        {"w": ([-1, 1], [1 - chance, chance])},
        costs=lambda x, bet, w: np.where((bet <= np.minimum(x, n - 1 - x)) | (bet == 1), (x > 0) & (x < n - 1), np.inf),
        state_space={"x": n},
        action_space={"bet": range(1, bets + 1)},
        discount=1,
    )


def cake(n, discount, **keywords):
    """And its value, by a loop from the smallest cake up."""
    sizes, value = np.linspace(0, 1, n), np.zeros(n)
    for i in range(1, n):
        value[i] = np.max(np.sqrt(sizes[i] - sizes[:i]) + discount * value[:i])
    mdp = ipi.MDP.from_post_decision(
        lambda x, left: left,
        {},
        rewards=lambda x, left: np.where(left <= x, np.sqrt(abs(x - left)), -np.inf),
        coordinates=True,
        state_space={"cake": sizes},
        action_space={"left": sizes},
        discount=discount,
        **keywords,
    )
    return mdp, value


def reservoir(levels, discount, months=12, month_first=True):
    def step(s, release, rain):
        water = np.clip(s.water - release + rain * (1 + (s.month < months // 2)), 0, levels - 1)
        return {"month": (s.month + 1) % months, "water": water}

    def income(s, release, rain):
        return np.where(release <= s.water, np.sqrt(release) * (1.5 + np.cos(2 * np.pi * s.month / months)), -np.inf)

    axes = [("month", months), ("water", levels)]
    return ipi.MDP.from_shocks(
        step,
        {"rain": ([0, 1, 3], [0.3, 0.4, 0.3])},
        rewards=income,
        state_space=dict(axes if month_first else axes[::-1]),
        action_space={"release": 6},
        discount=discount,
    )


if __name__ == "__main__":
    from mpi4py import MPI

    mdp, value = stopping(12_000)
    solution = ipi.solve(mdp, callback=lambda step: None)  # which keeps all ranks at work
    assert solution.converged and solution.iterations < 100
    np.testing.assert_allclose(solution.value, value, rtol=1e-8)

    mdp, gain = admission(30_000)
    solution = ipi.solve(mdp, criterion="average", callback=lambda step: None)
    assert solution.iterations < 60 and np.abs(solution.gain - gain).max() <= 1e-8 * abs(gain)

    mdp, value = cake(1000, 0.9999, store=False, monotone="cake")
    solution = ipi.solve(mdp)
    assert solution.iterations < 100
    np.testing.assert_allclose(solution.value, value, rtol=1e-8)

    for month_first in (True, False):
        dam = reservoir(1000, 1 - 1e-7, month_first=month_first)
        solution = ipi.solve(dam, callback=lambda step: None)
        np.testing.assert_allclose(solution.value, ipi.solve(dam, "pi").value, rtol=1e-7)
    print("passed", MPI.COMM_WORLD.rank)
