"""Textbook models that play no part in tuning. Once one has, it moves to ``textbook_more.py``."""

import numpy as np
from scipy.stats import binom, poisson

import ipi_petsc as ipi
from bench.models import Builder, side
from bench.textbook import Outcomes, fixed, model


def crops(scale: float) -> ipi.MDP:
    """Choose a crop and whether to spray, which change the nitrogen and the weeds, as the weather does."""
    k = side(110, scale)
    uptake, prices = np.array([6, 3, -5, -2]), np.array([10.0, 7.0, 4.0, 0.0])

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        _, nitrogen, seeds = np.unravel_index(s, (4, k, k))
        crop, sprays = np.divmod(a, 2)
        rain, growth = np.indices((3, 3)).reshape(2, -1)
        nitrogen = np.clip((nitrogen - uptake[crop])[:, None] + 2 - 2 * rain, 0, k - 1)
        seeds = np.rint((1 + seeds * np.where(sprays, 0.6, 1.15))[:, None] * (0.8 + 0.2 * growth)).astype(int)
        return fixed(np.full(9, 1 / 9), (crop[:, None] * k + nitrogen) * k + np.minimum(seeds, k - 1))

    def costs(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        last, nitrogen, seeds = np.unravel_index(s, (4, k, k))
        harvest = np.sqrt(nitrogen / k) * (1 - 0.7 * seeds / k) * np.where(a // 2 == last, 0.8, 1)
        return 0.8 * (a % 2) - prices[a // 2] * harvest

    return model(4 * k * k, 8, transitions, costs, 0.98)


def harvesting_sensor(scale: float) -> ipi.MDP:
    """Spend stored energy on sending packets, over a channel that fades."""
    k, channels = side(90, scale), 6

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        energy, queue, channel = np.unravel_index(s, (k, k, channels))
        spent = np.minimum(a, energy)
        sent = np.rint(np.log2(1 + spent * (0.3 + 0.5 * channel))).astype(int)
        sun, arrivals, fading = np.indices((2, 2, 3)).reshape(3, -1)
        energy = np.minimum((energy - spent)[:, None] + 3 * sun, k - 1)
        queue = np.minimum(np.maximum(queue - sent, 0)[:, None] + 3 * arrivals, k - 1)
        targets = (energy * k + queue) * channels + np.clip(channel[:, None] + fading - 1, 0, channels - 1)
        return fixed(np.array([0.05, 0.15, 0.05])[fading], targets)

    return model(k * k * channels, 6, transitions, lambda s, a: s // channels % k, 0.998)


def transshipment(scale: float) -> ipi.MDP:
    """Restock two shops, or move stock from one to the other."""
    k, demand = side(120, scale), np.arange(6)
    chances = poisson.pmf(demand, 2) / poisson.cdf(5, 2)
    changes = np.array([[0, 0], [40, 0], [0, 40], [40, 40], [10, -10], [-10, 10]])

    def stocks(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        return np.column_stack(np.divmod(s, k)) + changes[a]

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        left = np.clip(stocks(s, a)[:, :, None] - demand, 0, k - 1)
        return fixed(
            np.outer(chances, chances).ravel(), (k * left[:, 0, :, None] + left[:, 1, None]).reshape(len(s), -1)
        )

    def costs(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        held = stocks(s, a)
        paid = np.array([0, 60, 60, 95, 8, 8])[a] + (0.05 * held + 9 * np.maximum(2 - held, 0)).sum(axis=1)
        return np.where((held >= 0).all(axis=1), paid, np.inf)

    return model(k * k, len(changes), transitions, costs, 0.995)


def glucose(scale: float) -> ipi.MDP:
    """Dose insulin, which acts slowly, against meals that come by chance."""
    levels, stores = side(300, scale), side(150, scale)

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        level, active = np.divmod(s, stores)
        level = (level + 2 - 12 * active // stores)[:, None] + [-1, 0, 1, levels // 10]
        active = np.minimum(np.rint(0.93 * active).astype(int) + 4 * a, stores - 1)
        return fixed([0.3, 0.35, 0.3, 0.05], np.clip(level, 0, levels - 1) * stores + active[:, None])

    def costs(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        excess = s // stores / levels - 0.3
        return 100 * excess**2 * np.where(excess < 0, 5, 1) + 0.05 * a

    return model(levels * stores, 6, transitions, costs, 0.99)


def call_centre(scale: float) -> ipi.MDP:
    """Add or send home an agent, while callers arrive at a rate that wanders, and give up."""
    lines, agents, rates = round(250 * scale) + 10, 30, 8

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        callers, staff, rate = np.unravel_index(s, (lines, agents, rates))
        staff = np.clip(staff + a - 1, 0, agents - 1)
        leaving = np.minimum(callers, staff) + 10 * np.maximum(callers - staff, 0) / lines
        moves = np.column_stack([6 + 3 * rate, leaving, 0.1 + 0 * s, 0.1 + 0 * s]) / 70
        callers = np.clip(callers[:, None] + [1, -1, 0, 0, 0], 0, lines - 1)
        rate = np.clip(rate[:, None] + [0, 0, 1, -1, 0], 0, rates - 1)
        return np.column_stack([moves, 1 - moves.sum(axis=1)]), (callers * agents + staff[:, None]) * rates + rate

    def costs(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        return 0.5 * (s // (agents * rates)) + s // rates % agents + 40 * (a != 1)

    return model(lines * agents * rates, 3, transitions, costs, 0.999)


def herd(scale: float) -> ipi.MDP:
    """Sell young or grown animals from a herd with random births and deaths."""
    k, counts = side(130, scale), np.arange(5)

    def kept(s: np.ndarray, a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return s // k - 4 * (a // 4), s % k - 4 * (a % 4)

    def transitions(s: np.ndarray, a: np.ndarray) -> Outcomes:
        young, grown = (np.maximum(each, 0)[:, None] for each in kept(s, a))
        born = np.minimum(young * 2 // 3 + grown // 4 + counts, k - 1)
        grown = np.clip(grown * 9 // 10 + young // 3 - counts[:3], 0, k - 1)
        chances = np.outer(binom.pmf(counts, 4, 0.5), [0.6, 0.3, 0.1]).ravel()
        return fixed(chances, (k * born[:, :, None] + grown[:, None]).reshape(len(s), -1))

    def costs(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        young, grown = kept(s, a)
        feed = 0.002 * (young + 2 * grown) ** 2
        return np.where((young >= 0) & (grown >= 0), feed - 12 * (a // 4) - 20 * (a % 4), np.inf)

    return model(k * k, 16, transitions, costs, 0.97)


HELD_OUT: dict[str, Builder] = {
    "crops": crops,
    "harvesting-sensor": harvesting_sensor,
    "transshipment": transshipment,
    "glucose": glucose,
    "call-centre": call_centre,
    "herd": herd,
}
