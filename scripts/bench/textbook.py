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
    "fishery": fishery,
    "car-rental": car_rental,
    "trunk-reservation": trunk_reservation,
    "perishable": perishable,
    "racetrack": racetrack,
    "freshness": freshness,
    "dual-sourcing": dual_sourcing,
}
