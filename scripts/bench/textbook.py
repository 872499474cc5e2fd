"""Textbook models that were in view while auto was tuned."""

from collections.abc import Callable

import numpy as np
from scipy.stats import binom, norm, poisson

import ipi_petsc as ipi
from bench.models import Builder, side

Outcomes = tuple[np.ndarray, np.ndarray]


def model(n: int, m: int, transitions: Callable, costs: Callable, discount: float) -> ipi.MDP:
    return ipi.MDP.from_function(n, m, transitions, costs, discount, vectorized=True)


def fixed(chances: object, targets: np.ndarray) -> Outcomes:
    return np.broadcast_to(chances, targets.shape), targets


def replacement(n: int, discount: float) -> ipi.MDP:
    """Keep a wearing machine, or replace it."""

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        return fixed([0.3, 0.6, 0.1], np.minimum(np.where(a, 0, s)[:, None] + np.arange(3), n - 1))

    return model(n, 2, transitions, lambda s, a: np.where(a, 10, 0.5 * s / n), discount)


def routing(scale: float) -> ipi.MDP:
    """Send each arrival to one of two queues, or turn it away."""
    k = side(150, scale)

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        x, y = np.divmod(s, k)
        arrival = s + k * ((a == 0) & (x < k - 1)) + ((a == 1) & (y < k - 1))
        return fixed([0.48, 0.3, 0.22], np.column_stack([arrival, s - k * (x > 0), s - (y > 0)]))

    return model(k * k, 3, transitions, lambda s, a: s // k + 1.5 * (s % k) + 150 * (a == 2), 0.999)


def lead_time(scale: float) -> ipi.MDP:
    """Inventory with lost sales, where an order arrives one period later."""
    k, m, demand = round(200 * scale) + 5, 30, np.arange(25)
    chances = poisson.pmf(demand, 10) / poisson.cdf(24, 10)

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        stock = np.minimum(np.maximum((s // m)[:, None] - demand, 0) + (s % m)[:, None], k - 1)
        return fixed(chances, stock * m + a[:, None])

    def costs(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        return 15 * (a > 0) + 0.3 * (s // m) + 9 * np.maximum(demand - (s // m)[:, None], 0) @ chances

    return model(k * m, m, transitions, costs, 0.99)


def battery(scale: float) -> ipi.MDP:
    """Charge or discharge against a price that follows a random walk."""
    k, prices = round(400 * scale) + 12, 50

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        price = np.clip((s % prices)[:, None] + np.arange(-2, 3), 0, prices - 1)
        return fixed([0.1, 0.2, 0.4, 0.2, 0.1], (s // prices + a - 5)[:, None] * prices + price)

    def costs(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        level = s // prices + a - 5
        return np.where((level >= 0) & (level < k), (10 + s % prices) * (a - 5) * np.where(a > 5, 1.05, 0.95), np.inf)

    return model(k * prices, 11, transitions, costs, 0.998)


def seats(scale: float) -> ipi.MDP:
    """Price the seats of a flight, period by period: an acyclic model."""
    periods, k, prices = side(400, scale), side(150, scale), np.linspace(50, 400, 8)

    def chance(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        return 0.9 * np.exp(-prices[a] / (100 + 100 * (s // k) / periods)) * (s % k > 0) * (s >= k)

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        later = np.where(s >= k, s - k, s)
        return np.column_stack([chance(s, a), 1 - chance(s, a)]), np.column_stack([later - 1, later])

    return model(periods * k, 8, transitions, lambda s, a: -prices[a] * chance(s, a), 0.9995)


def scheduling(scale: float) -> ipi.MDP:
    """One server chooses among three classes of jobs."""
    k = max(3, round(32 * scale ** (1 / 3)))
    strides, arrivals, services = np.array([k * k, k, 1]), np.array([0.15, 0.12, 0.08]), np.array([0.55, 0.4, 0.3])

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        lengths = s[:, None] // strides % k
        served = s - strides[a] * (lengths[np.arange(len(s)), a] > 0)
        chances = np.column_stack([np.tile(arrivals, (len(s), 1)), services[a], 0.65 - services[a]])
        return chances, np.column_stack([s[:, None] + strides * (lengths < k - 1), served, s])

    return model(k**3, 3, transitions, lambda s, a: (s[:, None] // strides % k) ** 1.2 @ [1, 1.5, 2.2], 0.998)


def parts(scale: float) -> ipi.MDP:
    """Replace any of four wearing parts, with a shared charge for the visit."""
    k = max(2, round(11 * scale**0.25))
    strides, masks = k ** np.arange(4), np.arange(16)[:, None] >> np.arange(4) & 1
    chances = np.where(masks, [0.2, 0.3, 0.25, 0.4], [0.8, 0.7, 0.75, 0.6]).prod(axis=1)

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        wear = s[:, None] // strides % k * (1 - masks[a])
        return fixed(chances, np.minimum(wear[:, None] + masks, k - 1) @ strides)

    def costs(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        wear = s[:, None] // strides % k * (1 - masks[a])
        return 8 * (a > 0) + masks[a] @ [3, 4, 5, 6] + 0.05 * (wear**2).sum(axis=1)

    return model(k**4, 16, transitions, costs, 0.99)


def reservoir(scale: float) -> ipi.MDP:
    """Release water against seasonal inflow."""
    k, inflow = round(1500 * scale) + 45, np.arange(21)

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        month = s % 12
        level = np.minimum((s // 12 - a)[:, None] + 2 * inflow, k - 1)
        return binom.pmf(inflow, 20, 0.4 + 0.3 * np.sin(np.pi * month[:, None] / 6)), level * 12 + (
            month[:, None] + 1
        ) % 12

    return model(12 * k, 30, transitions, lambda s, a: np.where(a <= s // 12, -np.sqrt(a), np.inf), 0.995)


def mountain_car(scale: float) -> ipi.MDP:
    """Reach the hilltop soonest, on a grid of position and speed."""
    k = side(200, scale)

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        x, v = -1.2 + 1.7 * (s // k) / (k - 1), -0.07 + 0.14 * (s % k) / (k - 1)
        v = np.clip(v + 0.001 * (a - 1) - 0.0025 * np.cos(3 * x), -0.07, 0.07)
        row, column = (np.clip(x + v, -1.2, 0.5) + 1.2) / 1.7 * (k - 1), (v + 0.07) / 0.14 * (k - 1)
        i, j = np.minimum(row.astype(int), k - 2), np.minimum(column.astype(int), k - 2)
        up, right = np.clip(row - i, 0, 1), np.clip(column - j, 0, 1)
        chances = np.column_stack([(1 - up) * (1 - right), (1 - up) * right, up * (1 - right), up * right])
        return chances, np.where((s // k == k - 1)[:, None], s[:, None], (i * k + j)[:, None] + [0, 1, k, k + 1])

    return model(k * k, 3, transitions, lambda s, a: s // k < k - 1, 0.999)


def job_search(scale: float) -> ipi.MDP:
    """Accept a wage that follows an autoregression, or wait; a job ends now and then."""
    k = round(500 * scale) + 5
    wages = np.linspace(-1, 1, k)
    offers = norm.pdf(wages, 0.9 * wages[:, None], 0.15)
    offers /= offers.sum(axis=1, keepdims=True)

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        stays = np.where((s >= k) | (a == 1), 0.97, 0.0)[:, None]
        targets = np.column_stack([np.tile(np.arange(k), (len(s), 1)), k + s % k])
        return np.hstack([(1 - stays) * offers[s % k], stays]), targets

    return model(2 * k, 2, transitions, lambda s, a: -np.where((s >= k) | (a == 1), np.exp(wages[s % k]), 0.8), 0.99)


TUNED: dict[str, Builder] = {
    "replacement-175": lambda scale: replacement(175, 0.9999),
    "replacement-8000": lambda scale: replacement(round(8000 * scale), 0.9999),
    "two-successors": lambda scale: ipi.gallery.garnet(round(150_000 * scale), 5, 2, 1, discount=0.999),
    "routing": routing,
    "lead-time": lead_time,
    "battery": battery,
    "seats": seats,
    "scheduling": scheduling,
    "parts": parts,
    "reservoir": reservoir,
    "mountain-car": mountain_car,
    "job-search": job_search,
}
