"""Textbook models that play no part in tuning. Once one has, it moves to ``textbook.py``."""

import numpy as np
from scipy.stats import binom, norm

import ipi_petsc as ipi
from bench.models import Builder, side
from bench.textbook import Outcomes, fixed, model


def dual_sourcing(scale: float) -> ipi.MDP:
    """Order from a cheap supplier who takes two periods, and from a dear one who delivers at once."""
    k, m, demand = round(150 * scale) + 20, 10, np.arange(13)
    chances = binom.pmf(demand, 12, 0.5)

    def levels(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        return (s // m**2 + a % 5)[:, None] - demand

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        level = np.clip(levels(s, a) + (s // m % m)[:, None], 0, k - 1)
        return fixed(chances, level * m**2 + (s % m * m + a // 5)[:, None])

    def costs(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        net = levels(s, a) - k // 3
        return 2 * (a // 5) + 3 * (a % 5) + np.maximum(0.2 * net, -4 * net) @ chances

    return model(k * m * m, 5 * m, transitions, costs, 0.99)


def polling(scale: float) -> ipi.MDP:
    """One server attends to one of two queues, and pays for each switch."""
    k = side(150, scale)

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        x, y = np.divmod(s // 2, k)
        served = np.where(a, y > 0, k * (x > 0))
        moves = np.column_stack([k * (x < k - 1), y < k - 1, -served])
        return fixed([0.2, 0.22, 0.58], 2 * ((s // 2)[:, None] + moves) + a[:, None])

    return model(2 * k * k, 2, transitions, lambda s, a: 2 * (s // 2 // k) + s // 2 % k + 20 * (a != s % 2), 0.998)


def forest(scale: float) -> ipi.MDP:
    """Wait, thin or fell a stand that may burn, at a price of timber that reverts to its mean."""
    ages, densities, k = round(150 * scale) + 10, 4, 41
    prices, steps = np.linspace(-1, 1, k), np.arange(-3, 4)

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        age, thinned, price = np.unravel_index(s, (ages, densities, k))
        chances = norm.pdf(steps, -2 * prices[price][:, None], 1.2)
        chances /= chances.sum(axis=1, keepdims=True)
        older = np.minimum(age + 1, ages - 1) * densities + np.minimum(thinned + (a == 1), densities - 1)
        burnt = np.clip(price[:, None] + steps, 0, k - 1)
        grown = burnt + k * np.where(a == 2, 0, older)[:, None]
        return np.hstack([0.995 * chances, 0.005 * chances]), np.hstack([grown, burnt])

    def costs(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        age, thinned, price = np.unravel_index(s, (ages, densities, k))
        worth = 100 * (1 - np.exp(-4 * age / ages)) ** 3 * 0.85**thinned * np.exp(0.5 * prices[price])
        return np.choose(a, [0.1, 2 - 0.2 * worth * (thinned < densities - 1), 8 - worth])

    return model(ages * densities * k, 3, transitions, costs, 0.98)


def taxi(scale: float) -> ipi.MDP:
    """Fetch passengers from one of five stands and take them to another, on streets where one move in ten fails."""
    k = side(45, scale) + 3
    stands = np.array([0, k - 1, k * (k - 1), k * k - 1, k * (k // 2) + k // 2])
    fares = np.array([5 * origin + goal for origin in range(5) for goal in range(5) if origin != goal])

    def is_served(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        cell, passenger, goal = np.unravel_index(s, (k * k, 6, 5))
        return (a == 4) & (cell == stands[np.where(passenger == 5, goal, passenger)])

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        cell, errand = np.divmod(s, 30)
        x = np.clip(cell // k + np.array([1, -1, 0, 0, 0])[a], 0, k - 1)
        y = np.clip(cell % k + np.array([0, 0, 1, -1, 0])[a], 0, k - 1)
        moved = np.where(is_served(s, a), 30 * cell + 25 + errand % 5, 30 * (x * k + y) + errand)
        arrives = (is_served(s, a) & (errand >= 25))[:, None]
        chances = np.hstack([[0.9, 0.1] * ~arrives, np.full(len(fares), 1 / len(fares)) * arrives])
        return chances, np.column_stack([moved, s, 30 * cell[:, None] + fares])

    return model(30 * k * k, 5, transitions, lambda s, a: 1 - 100.0 * (is_served(s, a) & (s % 30 >= 25)), 0.995)


def vaccination(scale: float) -> ipi.MDP:
    """Vaccinate and distance against a disease whose immunity wanes, one event at a time."""
    k = side(220, scale)

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        susceptible, infected = np.divmod(s, k)
        immune = np.maximum(k - 1 - susceptible - infected, 0)
        infections = (0.9 - 0.3 * (a // 3)) * susceptible * (infected + 0.5) / k * (infected < k - 1)
        moves = np.column_stack([infections, 0.2 * infected, 0.05 * immune, 0.04 * (a % 3) * susceptible]) / (1.25 * k)
        targets = np.clip(s[:, None] + [1 - k, -1, k, -k, 0], 0, k * k - 1)
        return np.column_stack([moves, 1 - moves.sum(axis=1)]), targets

    return model(k * k, 9, transitions, lambda s, a: 10 * (s % k) / k + 0.2 * (a % 3) + 0.4 * (a // 3) ** 2, 0.9995)


def entry_and_exit(scale: float) -> ipi.MDP:
    """Add or scrap a plant, while demand and the price of fuel wander."""
    k, plants = side(70, scale) + 3, 8
    steps, chances = np.arange(-2, 3), binom.pmf(np.arange(5), 4, 0.5)

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        built, demand, fuel = np.unravel_index(s, (plants, k, k))
        demand, fuel = (np.clip(axis[:, None] + steps, 0, k - 1) for axis in (demand, fuel))
        market = (demand[:, :, None] * k + fuel[:, None]).reshape(len(s), -1)
        return fixed(
            np.outer(chances, chances).ravel(), np.clip(built + a - 1, 0, plants - 1)[:, None] * k * k + market
        )

    def costs(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        built, demand, fuel = np.unravel_index(s, (plants, k, k))
        return np.choose(a, [1, 0, 12]) - built * (4 * demand / k - 2 * fuel / k - 0.25 * built)

    return model(plants * k * k, 3, transitions, costs, 0.97)


HELD_OUT: dict[str, Builder] = {
    "dual-sourcing": dual_sourcing,
    "polling": polling,
    "forest": forest,
    "taxi": taxi,
    "vaccination": vaccination,
    "entry-and-exit": entry_and_exit,
}
