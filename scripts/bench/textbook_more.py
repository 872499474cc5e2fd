"""More textbook models that auto was tuned on."""

import numpy as np
from scipy.stats import binom, norm

import ipi_petsc as ipi
from bench.models import Builder, side
from bench.textbook import Outcomes, fixed, model


def pricing(scale: float) -> ipi.MDP:
    """Order and set a price, for customers who compare it with the prices that they remember."""
    k, memories, orders, prices, demand = round(400 * scale) + 20, 40, 8, np.linspace(2, 4, 6), np.arange(15)

    def chances(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        price, remembered = prices[a // orders], 2 + 2 * (s % memories) / (memories - 1)
        return binom.pmf(demand, 14, (1.1 - 0.22 * price + 0.08 * (remembered - price))[:, None])

    def stock(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        return np.minimum(s // memories + 3 * (a % orders), k - 1)[:, None]

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        memory = np.rint(0.7 * (s % memories) + 0.3 * (memories - 1) * (a // orders) / 5).astype(int)
        return chances(s, a), np.maximum(stock(s, a) - demand, 0) * memories + memory[:, None]

    def costs(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        sales = (chances(s, a) * np.minimum(stock(s, a), demand)).sum(axis=1)
        return 3 * (a % orders) + 4 * (a % orders > 0) + 0.03 * (s // memories) - prices[a // orders] * sales

    return model(k * memories, orders * len(prices), transitions, costs, 0.99)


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


def elevator(scale: float) -> ipi.MDP:
    """Go up, go down or open the doors, while calls light up on the floors."""
    floors = max(round(12 + np.log2(scale)), 4)
    bits = 1 << np.arange(floors)

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        calls, floor = np.divmod(s, floors)
        calls = np.where(a == 1, calls & ~bits[floor], calls)
        after = (
            np.column_stack([calls, calls[:, None] | bits]) * floors + np.clip(floor + a - 1, 0, floors - 1)[:, None]
        )
        return fixed([0.75, *[0.25 / floors] * floors], after)

    return model(floors << floors, 3, transitions, lambda s, a: (s[:, None] // floors & bits > 0).sum(axis=1), 0.995)


TUNED: dict[str, Builder] = {
    "pricing": pricing,
    "polling": polling,
    "forest": forest,
    "taxi": taxi,
    "vaccination": vaccination,
    "entry-and-exit": entry_and_exit,
    "elevator": elevator,
}
