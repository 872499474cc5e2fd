"""The benchmark's models. ``scale`` multiplies the number of states."""

from collections.abc import Callable

import numpy as np
from scipy.stats import poisson

import ipi_petsc as ipi
from ipi_petsc import gallery
from ipi_petsc.mdp import model_of

Builder = Callable[[float], ipi.MDP]


def side(full: int, scale: float) -> int:
    return max(3, round(full * scale**0.5))


WORKLOADS: dict[str, Builder] = {
    "sis-0.9": lambda scale: gallery.sis(round(10_000 * scale), 100, discount=0.9),
    "sis-0.99": lambda scale: gallery.sis(round(10_000 * scale), 100, discount=0.99),
    "dense-0.9": lambda scale: gallery.dense(round(1000 * scale)),
    "garnet-0.99": lambda scale: gallery.garnet(round(100_000 * scale)),
    "pendulum-0.999": lambda scale: gallery.pendulum(side(201, scale)),
    "grid-0.999": lambda scale: gallery.grid(side(300, scale)),
    "tandem-0.999": lambda scale: gallery.tandem(side(300, scale)),
}


def shuffled(mdp: ipi.MDP) -> ipi.MDP:
    """The same model with its states numbered at random."""
    pairs, new = model_of(mdp).own_pairs(), np.random.default_rng(1).permutation(mdp.n_states)
    pairs.columns = new[pairs.columns]
    return ipi.MDP.from_pairs(new[pairs.states], pairs.actions, pairs.matrix(mdp.n_states), pairs.payoffs, mdp.discount)


def random_walk(
    n: int, m: int, discount: float, chances: list[float], targets: Callable, available: float = 1
) -> ipi.MDP:
    """Random costs, fixed chances, and next states from ``targets(rng, states as a column, shape)``."""
    rng = np.random.default_rng(2)

    def transitions(s: np.ndarray, a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shape = (len(s), len(chances))
        return np.broadcast_to(chances, shape), targets(rng, s[:, None], shape) % n

    def costs(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        return np.where((rng.random(len(s)) < available) | (a == s % m), rng.random(len(s)), np.inf)

    return ipi.MDP.from_function(n, m, transitions, costs, discount, vectorized=True)


def anywhere(rng: np.random.Generator, s: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    return rng.integers(1 << 30, size=shape)


def nearby(rng: np.random.Generator, s: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    return s + rng.integers(-30, 31, size=shape)


def periodic(scale: float) -> ipi.MDP:
    """Fifty seasons; each step leads to random states of the next one."""
    width = round(1000 * scale)
    return random_walk(
        50 * width,
        5,
        0.999,
        [0.4, 0.3, 0.2, 0.1],
        lambda rng, s, shape: (s // width + 1) * width + rng.integers(width, size=shape),
    )


def inventory(scale: float) -> ipi.MDP:
    """Order up to 99 items at a fixed charge, against Poisson demand with lost sales."""
    n, demand = round(3000 * scale), np.arange(40)
    chances = poisson.pmf(demand, 15) / poisson.cdf(39, 15)

    def costs(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        lost = np.maximum(demand - (s + a)[:, None], 0) @ chances
        return np.where(s + a < n, 20 * (a > 0) + a + 0.02 * s + 8 * lost, np.inf)

    def transitions(s: np.ndarray, a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.broadcast_to(chances, (len(s), 40)), np.maximum((s + a)[:, None] - demand, 0)

    return ipi.MDP.from_function(n, 100, transitions, costs, 0.995, vectorized=True)


def growth(scale: float) -> ipi.MDP:
    """Deterministic optimal growth: the action is the next capital, if output allows it."""
    capital = np.linspace(1e-3, 2, round(1500 * scale))

    def costs(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        consumption = capital[s] ** 0.65 - capital[a]
        return np.where(consumption > 0, -np.log(np.maximum(consumption, 1e-300)), np.inf)

    return ipi.MDP.from_function(
        len(capital), len(capital), lambda s, a: (np.ones((len(s), 1)), a[:, None]), costs, 0.95, vectorized=True
    )


def queue(scale: float) -> ipi.MDP:
    """One queue with five service rates: a tridiagonal matrix, which suits a direct solver."""
    n, rates = round(100_000 * scale), np.linspace(0.2, 0.6, 5)

    def transitions(s: np.ndarray, a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chances = np.column_stack([rates[a], 0.65 - rates[a], np.full(len(s), 0.35)])
        return chances, np.clip(s[:, None] + np.arange(-1, 2), 0, n - 1)

    return ipi.MDP.from_function(
        n, 5, transitions, lambda s, a: 0.01 * np.sqrt(s) + rates[a] ** 2, 0.999, vectorized=True
    )


OTHERS: dict[str, Builder] = {
    "shuffled-grid": lambda scale: shuffled(gallery.grid(side(200, scale))),
    "shuffled-tandem": lambda scale: shuffled(gallery.tandem(side(200, scale))),
    "shuffled-sis": lambda scale: shuffled(gallery.sis(round(5000 * scale), 100, discount=0.95)),
    "few-of-400-actions": lambda scale: random_walk(round(20_000 * scale), 400, 0.99, [0.2] * 5, nearby, 0.03),
    "deterministic": lambda scale: random_walk(round(100_000 * scale), 4, 0.999, [1.0], anywhere),
    "nearly-deterministic": lambda scale: random_walk(round(50_000 * scale), 4, 0.999, [0.99, 0.01], anywhere),
    "periodic": periodic,
    "inventory": inventory,
    "growth": growth,
    "queue": queue,
}
