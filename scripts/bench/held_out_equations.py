"""Four more models with a structure. They were written before ``from_shocks`` could find one, and were not tuned on."""

from typing import Any

import numpy as np
from scipy.stats import binom

import ipi_petsc as ipi
from bench.adjustment import tauchen
from bench.equations import Stated, chain_shock, cut_poisson, matrix_of, mesh


def battery(scale: float) -> Stated:
    """It stores wind power, with losses that take its charge off the grid."""
    charges = np.linspace(0, 10, max(round(200 * scale), 5))
    flows = np.linspace(-1, 1, 41)
    log_prices, of_price = tauchen(21, 0.9, 0.2)
    prices = np.exp(log_prices)
    of_wind = tauchen(9, 0.8, 1)[1]

    def step(now: Any, flow: np.ndarray, shock: Any) -> tuple[np.ndarray, ...]:
        return np.clip(0.995 * now[0] + flow, 0, 10), shock[0], shock[1]

    def cost(now: Any, flow: np.ndarray, _: Any) -> np.ndarray:
        sold = np.minimum(0.2 * now[2] - flow - 0.1 * flow**2, 1.2)
        return np.where(np.abs(0.995 * now[0] + flow - 5) <= 5, -prices[now[1]] * sold, np.inf)

    def by_hand() -> tuple[np.ndarray, Any, np.ndarray]:
        n = len(charges)
        place = step([charges[:, None]], flows, (0, 0))[0] / charges[1]
        below = np.minimum(place.astype(int), n - 2)
        share = np.clip(place - below, 0, 1)
        matrix = matrix_of(np.stack([below, below + 1], -1), np.stack([1 - share, share], -1), n)
        charge, price, wind, flow = mesh(n, 21, 9, 41)
        after = ((charge * 41 + flow) * 21 + price) * 9 + wind
        return after, ipi.kron(matrix, of_price, of_wind), cost((charges[charge], price, wind), flows[flow], None)

    shocks = {"price": chain_shock(of_price, "price"), "wind": chain_shock(of_wind, "wind")}
    return Stated(step, cost, shocks, {"charge": charges, "price": 21, "wind": 9}, {"flow": flows}, 0.99, by_hand, True)


def wards(scale: float) -> Stated:
    """Each of three admits up to two from outside, has emergencies, and discharges up to five."""
    beds = max(round(30 * scale ** (1 / 3)), 3)
    emergencies = cut_poisson(5, 1)
    discharges = np.arange(6), binom.pmf(range(6), 5, 0.45)

    def step(used: Any, admitted: Any, day: Any) -> tuple[np.ndarray, ...]:
        return tuple(np.clip(used[k] + admitted[k] + day[k] - day[3 + k], 0, beds) for k in range(3))

    def cost(used: Any, admitted: Any, _: Any) -> np.ndarray:
        return 0.01 * sum(used) ** 2 - 6 * np.sqrt(admitted[0] + 2 * admitted[1] + 3 * admitted[2])

    def by_hand() -> tuple[np.ndarray, Any, np.ndarray]:
        morning, arriving, leaving = mesh(beds + 3, 5, 6)
        evening = np.clip(morning + arriving - leaving, 0, beds).reshape(beds + 3, -1)
        matrix = matrix_of(evening, np.outer(emergencies[1], discharges[1]).ravel(), beds + 1)
        axes = mesh(*[beds + 1] * 3, 3, 3, 3)
        after = sum((axes[k] + axes[3 + k]) * (beds + 3) ** (2 - k) for k in range(3))
        return after, ipi.kron(*[matrix] * 3), cost(axes[:3], axes[3:], None)

    shocks = dict.fromkeys(("in_a", "in_b", "in_c"), emergencies) | dict.fromkeys(
        ("out_a", "out_b", "out_c"), discharges
    )
    return Stated(step, cost, shocks, dict.fromkeys("abc", beds + 1), dict.fromkeys("xyz", 3), 0.98, by_hand)


def firm(scale: float) -> Stated:
    """It chooses its capital and its staff, each at a cost of change."""
    capitals, staffs = (
        np.linspace(1, 20, max(round(40 * scale**0.25), 3)),
        np.linspace(1, 8, max(round(15 * scale**0.25), 3)),
    )
    log_levels, chain = tauchen(11, 0.9, 0.1)
    levels = np.exp(log_levels)

    def cost(now: Any, chosen: Any, _: Any) -> np.ndarray:
        profit = 3 * levels[now[1]] * now[0] ** 0.3 * now[2] ** 0.5 - now[2]
        invested = chosen[0] - 0.9 * now[0]
        return invested + 0.5 * invested**2 / now[0] + 0.3 * np.abs(chosen[1] - now[2]) - profit

    def by_hand() -> tuple[np.ndarray, Any, np.ndarray]:
        capital, level, staff, *chosen = mesh(len(capitals), 11, len(staffs), len(capitals), len(staffs))
        costs = cost((capitals[capital], level, staffs[staff]), (capitals[chosen[0]], staffs[chosen[1]]), None)
        return (chosen[0] * 11 + level) * len(staffs) + chosen[1], ipi.kron(len(capitals), chain, len(staffs)), costs

    states, choices = {"capital": capitals, "level": 11, "staff": staffs}, {"built": capitals, "kept": staffs}
    shocks = {"level": chain_shock(chain, "level")}
    return Stated(
        lambda now, chosen, level: (chosen[0], level, chosen[1]), cost, shocks, states, choices, 0.95, by_hand
    )


def forest(scale: float) -> Stated:
    """Three stands grow, burn or are felled, while the price of timber moves."""
    ages = max(round(20 * scale ** (1 / 3)), 3)
    log_prices, chain = tauchen(9, 0.85, 0.15)
    prices = np.exp(log_prices)
    fire = np.array([0.98, 0.02])

    def step(now: Any, felled: Any, year: Any) -> tuple[np.ndarray, ...]:
        return year[0], *(np.minimum(now[1 + k] * (1 - felled[k]) + 1, ages - 1) * (1 - year[1 + k]) for k in range(3))

    def cost(now: Any, felled: Any, _: Any) -> np.ndarray:
        timber = sum(felled[k] * 100 / (1 + np.exp(4 - 8 * now[1 + k] / ages)) for k in range(3))
        return 25 * (sum(felled) > 0) - prices[now[0]] * timber**0.9

    def by_hand() -> tuple[np.ndarray, Any, np.ndarray]:
        stand = matrix_of(np.minimum(np.arange(ages)[:, None] + 1, ages - 1) * np.array([1, 0]), fire, ages)
        axes = mesh(9, ages, ages, ages, 2, 2, 2)
        after = axes[0] * ages**3 + sum(axes[1 + k] * (1 - axes[4 + k]) * ages ** (2 - k) for k in range(3))
        return after, ipi.kron(chain, stand, stand, stand), cost(axes[:4], axes[4:], None)

    shocks = {"price": chain_shock(chain, "price")} | dict.fromkeys("abc", (range(2), fire))
    return Stated(step, cost, shocks, {"price": 9} | dict.fromkeys("abc", ages), dict.fromkeys("xyz", 2), 0.97, by_hand)


HELD_OUT = (battery, wards, firm, forest)
