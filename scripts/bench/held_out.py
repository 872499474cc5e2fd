"""Textbook models that play no part in tuning. Once one has, it moves to ``textbook.py``."""

import numpy as np
from scipy.stats import binom, norm, poisson

import ipi_petsc as ipi
from bench.models import Builder, side
from bench.textbook import Outcomes, fixed, model


def fishery(scale: float) -> ipi.MDP:
    """Catch a share of a stock that grows logistically, with noise, at a price that follows a random walk."""
    k, prices, m = round(1500 * scale) + 20, 15, 20
    noise = np.linspace(-2, 2, 7)
    chances = np.outer(norm.pdf(noise) / norm.pdf(noise).sum(), [0.2, 0.6, 0.2]).ravel()

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        left = (s // prices + 1) / k * (1 - a / (2 * m))
        grown = (left + 0.5 * left * (1 - left / 0.8))[:, None] * np.exp(0.08 * noise)
        stock = np.clip(np.rint(grown * k).astype(int) - 1, 0, k - 1)
        price = np.clip((s % prices)[:, None] + [-1, 0, 1], 0, prices - 1)
        return fixed(chances, (stock[:, :, None] * prices + price[:, None]).reshape(len(s), -1))

    def costs(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        share = a / (2 * m)
        return share**2 + 0.2 * share - (2 + 0.3 * (s % prices)) * share * (s // prices + 1) / k

    return model(k * prices, m, transitions, costs, 0.98)


def car_rental(scale: float) -> ipi.MDP:
    """Move up to five cars overnight between two sites, where Poisson numbers are then rented and returned."""
    k, change = side(60, scale) + 6, np.arange(-5, 6)

    def net_change(rented: float, returned: float) -> np.ndarray:
        counts = np.arange(30)
        chances = poisson.pmf(counts, rented) @ poisson.pmf(counts[:, None] + change, returned)
        return chances / chances.sum()

    chances = np.outer(net_change(3, 3), net_change(4, 2)).ravel()

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        first = np.clip((s // k - a + 5)[:, None] + change, 0, k - 1)
        second = np.clip((s % k + a - 5)[:, None] + change, 0, k - 1)
        return fixed(chances, (first[:, :, None] * k + second[:, None]).reshape(len(s), -1))

    def costs(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        first, second = s // k - a + 5, s % k + a - 5
        rented = [np.append(0, np.cumsum(poisson.sf(np.arange(k + 5), mean))) for mean in (3, 4)]
        income = 10 * (rented[0][first.clip(0)] + rented[1][second.clip(0)])
        return np.where((first >= 0) & (second >= 0), 2 * abs(a - 5) + 0.1 * (first + second) - income, np.inf)

    return model(k * k, 11, transitions, costs, 0.99)


def trunk_reservation(scale: float) -> ipi.MDP:
    """Admit or refuse three classes of calls to one link."""
    k = max(3, round(36 * scale ** (1 / 3)))
    strides, admits = np.array([k * k, k, 1]), np.arange(8)[:, None] >> np.arange(3) & 1
    arrivals, services, widths = np.array([0.16, 0.12, 0.07]), np.array([0.25, 0.2, 0.2]) / k, np.array([1, 2, 4])

    def admitted(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        calls = s[:, None] // strides % k
        return arrivals * admits[a] * (calls < k - 1) * ((calls @ widths)[:, None] + widths <= 3 * k)

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        moves = np.hstack([admitted(s, a), services * (s[:, None] // strides % k)])
        targets = np.clip(s[:, None] + np.concatenate([strides, -strides, [0]]), 0, k**3 - 1)
        return np.column_stack([moves, 1 - moves.sum(axis=1)]), targets

    return model(k**3, 8, transitions, lambda s, a: -admitted(s, a) @ [1, 3, 9], 0.999)


def perishable(scale: float) -> ipi.MDP:
    """Order goods that keep for four days, and sell the oldest first."""
    k = max(3, round(13 * scale**0.25))
    strides, demand = k ** np.arange(4), np.arange(2 * k)
    chances = binom.pmf(demand, 2 * k - 1, 0.25)

    def left_over(s: np.ndarray) -> np.ndarray:
        """By pair, demand and age, the oldest first."""
        older = np.cumsum(s[:, None] // strides % k, axis=1)
        return np.diff(np.maximum(older[:, None] - demand[:, None], 0), axis=2, prepend=0)

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        return fixed(chances, left_over(s)[:, :, 1:] @ strides[:-1] + (a * strides[-1])[:, None])

    def costs(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        left, short = left_over(s), np.maximum(demand - (s[:, None] // strides % k).sum(axis=1)[:, None], 0)
        return 3 * a + (7 * left[:, :, 0] + 0.2 * left.sum(axis=2) + 10 * short) @ chances

    return model(k**4, k, transitions, costs, 0.99)


def racetrack(scale: float) -> ipi.MDP:
    """Drive round a bend soonest. One time in ten the throttle fails, and a crash means a new start."""
    k, speeds = side(60, scale) + 3, 5
    shape = (k, k, speeds, speeds)

    def moved(s: np.ndarray, push_x: np.ndarray | int, push_y: np.ndarray | int) -> np.ndarray:
        x, y, speed_x, speed_y = np.unravel_index(s, shape)
        speed_x, speed_y = np.clip(speed_x + push_x, 0, speeds - 1), np.clip(speed_y + push_y, 0, speeds - 1)
        to_x, to_y = np.minimum(x + speed_x, k - 1), y + speed_y
        has_crashed = (to_y >= k) | ((to_x > k // 3) & (to_y < 2 * k // 3))
        arrived = np.ravel_multi_index((to_x, to_y, speed_x, speed_y), shape, mode="clip")
        return np.where(x == k - 1, s, np.where(has_crashed, 0, arrived))

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        return fixed([0.9, 0.1], np.column_stack([moved(s, a // 3 - 1, a % 3 - 1), moved(s, 0, 0)]))

    return model(k * k * speeds**2, 9, transitions, lambda s, a: np.unravel_index(s, shape)[0] < k - 1, 0.999)


def freshness(scale: float) -> ipi.MDP:
    """Poll one of three sensors over lossy channels, to keep the age of their readings low."""
    k = max(3, round(45 * scale ** (1 / 3)))
    strides, success = np.array([k * k, k, 1]), np.array([0.3, 0.15, 0.5])

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        ages = np.minimum(s[:, None] // strides % k + 1, k - 1)
        older = ages @ strides
        renewed = older - ages[np.arange(len(s)), a] * strides[a]
        return np.column_stack([success[a], 1 - success[a]]), np.column_stack([renewed, older])

    return model(k**3, 3, transitions, lambda s, a: (s[:, None] // strides % k) ** 1.5 @ [1, 0.6, 2], 0.995)


HELD_OUT: dict[str, Builder] = {
    "fishery": fishery,
    "car-rental": car_rental,
    "trunk-reservation": trunk_reservation,
    "perishable": perishable,
    "racetrack": racetrack,
    "freshness": freshness,
}
