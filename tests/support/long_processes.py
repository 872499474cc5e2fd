"""Families of 10^3 to 10^5 states, and the checks of an answer to them."""

import numpy as np
import pytest

import families
import ipi_petsc as ipi
from families import walk

SIZES = [(1000, "auto"), (1000, "pi"), pytest.param(100_000, "auto", id="large")]


def assert_proved(solution, expected):
    errors = np.abs(solution.value - expected)
    assert solution.converged and (errors <= 1e-7 * np.abs(expected) + 1e-285).all()
    assert (errors <= solution.error_bound + 1e-11 * np.abs(expected)).all()


def assert_gain(solution, expected, scale):
    (low, high), slack = solution.gain_bounds, 1e-11 * scale
    assert solution.converged and (np.abs(solution.gain - expected) <= 1e-7 * scale).all()
    assert (low - slack <= expected).all() and (expected <= high + slack).all() and (high - low <= 1e-7 * scale).all()


def birth_death(n, name):
    """Down, up and costs, each (states, actions)."""
    s, rng = np.arange(n)[:, None], np.random.default_rng(n)
    wells = np.where(s % (n // 4) < n // 8 - s // (n // 4), 0.5 + 300 / n, 0.5 - 300 / n)
    down, up, costs = {
        "cheap drift away": ([0.3, 0.6], [0.7, 0.4], np.add(s, [0, 5])),
        "cubic costs": ([0.2, 0.4, 0.6], 0.2, s**3.0 + [5, 40, 135]),
        "both signs": ([0.45, 0.6], 0.3, s - [2, 1.5]),
        "cancelling": (0.5, 0.25, s - 1.0),
        "near ties": ([0.5, 0.25], [0.5, 0.25], [1, 0.5 + 1e-7]),
        "fair or away": ([0.4, 0.5], [0.6, 0.5], [1, 2]),
        "random": (rng.uniform(0.3, 0.5, (n, 3)), rng.uniform(0.1, 0.4, (n, 3)), s + rng.random((n, 3))),
        "walls": ([0.6, 0.7], 0.3, np.where(rng.random((n, 2)) < [0.1, 0], 1e20, [1, 2])),
        "a far wall": (0.6, 0.3, np.where(s > 900, 1e100, 1.0)),
        "rare cost": ([0.6, 0.5], 0.3, 1.0 * (s >= 300)),
        "rare reward": (0.6, 0.3, -1.0 * (s >= 300)),
        "no way but away": (0.5 - 100 / n, 0.5, 1.0),
        "wells": (wells, 1 - wells, s / n),
    }[name]
    down, up, costs = (np.array(part, float) for part in np.broadcast_arrays(down, up, costs, s)[:3])
    return ipi.MDP([walk(*chances) for chances in zip(down.T, up.T, strict=True)], costs, 1), down, up, costs


ORDINARY = ["cheap drift away", "cubic costs", "both signs", "near ties", "random", "walls", "rare cost", "wells"]


GRIDS = {
    "two holes": lambda side: families.slippery_grid(side),
    "many holes": lambda side: families.slippery_grid(side, holes=0.02, seed=side),
    "little slip": lambda side: families.slippery_grid(side, slip=0.01, holes=0.03, seed=side),
    "wind": lambda side: families.slippery_grid(side, holes=0.003, wind=0.6),
    "lake": lambda side: families.lake(side, seed=side),
}
