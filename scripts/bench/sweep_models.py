"""Families of first-course models at any size, each with the questions that are asked of it."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import ipi_petsc as ipi
from ipi_petsc import gallery

sys.path.append(str(Path(__file__).parents[2] / "tests/support"))
from families import lake as lake_matrices

NEAR_ONE = 1 - 1e-7


class Question(NamedTuple):
    mdp: ipi.MDP
    keywords: dict[str, Any]


Questions = dict[str, Question]  # the first is the discounted one that the others are measured by


def for_ever(mdp: ipi.MDP) -> Questions:
    return {
        "γ = 0.999": Question(mdp.with_discount(0.999), {}),
        "γ = 1 − 1e-7": Question(mdp.with_discount(NEAR_ONE), {}),
        "average": Question(mdp, {"criterion": "average"}),
    }


def until_it_ends(mdp: ipi.MDP) -> Questions:
    return for_ever(mdp) | {"total": Question(mdp.with_discount(1), {})}


def stopping(n: int) -> Questions:
    """Stop a fair walk for a prize that depends on the place, or pay for another step."""
    return until_it_ends(
        ipi.MDP.from_shocks(
            lambda x, stop, w: np.where((stop == 1) | (x == n), n, np.clip(x + w, 0, n - 1)),
            {"w": ([-1, 1], [0.5, 0.5])},
            rewards=lambda x, stop, w: np.where(x == n, 0, np.where(stop, 2 + np.sin(7 * x / n) * x / n, -0.1 / n**2)),
            state_space={"x": n + 1},
            action_space={"stop": 2},
        )
    )


def stopping_on_a_plane(n: int) -> Questions:
    """An option on the greater of two prices that wander."""
    side = round(n**0.5)
    end = side * side

    def step(s: np.ndarray, stop: np.ndarray, way: np.ndarray) -> np.ndarray:
        x = np.clip(s // side + (way == 0) - (way == 1), 0, side - 1)
        y = np.clip(s % side + (way == 2) - (way == 3), 0, side - 1)
        return np.where((stop == 1) | (s == end), end, x * side + y)

    def reward(s: np.ndarray, stop: np.ndarray, way: np.ndarray) -> np.ndarray:
        prize = np.maximum(np.maximum(s // side, s % side) / side - 0.4, 0)
        return np.where(s == end, 0, np.where(stop, prize, -0.5 / end))

    shocks = {"way": (range(4), [0.25] * 4)}
    return until_it_ends(
        ipi.MDP.from_shocks(step, shocks, rewards=reward, state_space={"s": end + 1}, action_space={"stop": 2})
    )


def admission(n: int) -> Questions:
    """Admit or refuse each arrival to five servers that cannot keep up."""
    mdp = ipi.MDP.from_shocks(
        lambda q, admit, e: np.clip(q + e, 0, n - 1),
        {"e": ([1, -1], lambda q, admit: [5.5 * admit, np.minimum(q, 5)])},
        rewards=lambda q, admit, e: 550 * admit * (q < n - 1) - 0.01 * q,
        continuous_time=True,
        state_space={"q": n},
        action_space={"admit": 2},
    )
    return {
        "rate 0.01": Question(mdp.with_discount(discount_rate=0.01), {}),
        "rate 1e-7": Question(mdp.with_discount(discount_rate=1e-7), {}),
        "average": Question(mdp, {"criterion": "average"}),
    }


def gambling(n: int) -> Questions:
    """Bet up to ten on a favourable coin, so as to end the game soonest, or to win it."""
    mdp = ipi.MDP.from_shocks(
        lambda x, bet, w: np.where((x == 0) | (x == n - 1), x, x + bet * w),
        {"w": ([-1, 1], [0.45, 0.55])},
        costs=lambda x, bet, w: np.where((bet <= np.minimum(x, n - 1 - x)) | (bet == 1), (x > 0) & (x < n - 1), np.inf),
        state_space={"x": n},
        action_space={"bet": range(1, 11)},
    )
    return until_it_ends(mdp) | {
        "greatest chance": Question(mdp, {"criterion": "max_reach", "target": [n - 1]}),
        "least chance": Question(mdp, {"criterion": "min_reach", "target": [n - 1]}),
    }


def seasonal_storage(n: int) -> Questions:
    """Release water by the month, with more rain in one half of the year and better prices in the other."""
    levels = n // 12

    def step(s: Any, release: np.ndarray, rain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (s.month + 1) % 12, np.clip(s.water - release + rain * (1 + (s.month < 6)), 0, levels - 1)

    def income(s: Any, release: np.ndarray, rain: np.ndarray) -> np.ndarray:
        return np.where(release <= s.water, np.sqrt(release) * (1 + 0.5 * np.cos(2 * np.pi * s.month / 12)), -np.inf)

    axes = {"state_space": {"month": 12, "water": levels}, "action_space": {"release": 6}}
    return for_ever(ipi.MDP.from_shocks(step, {"rain": ([0, 1, 3], [0.3, 0.4, 0.3])}, rewards=income, **axes))


def storage_under_a_regime(n: int) -> Questions:
    """The same with four seasons that each last a random time."""
    levels = n // 4

    def step(s: Any, release: np.ndarray, w: Any) -> tuple[np.ndarray, np.ndarray]:
        return (s.season + w.turn) % 4, np.clip(s.water - release + w.rain * (1 + (s.season < 2)), 0, levels - 1)

    return for_ever(
        ipi.MDP.from_shocks(
            step,
            {"turn": ([0, 1], [0.98, 0.02]), "rain": ([0, 1, 2], [0.3, 0.4, 0.3])},
            rewards=lambda s, release, w: np.where(release <= s.water, np.sqrt(release), -np.inf),
            state_space={"season": 4, "water": levels},
            action_space={"release": 4},
        )
    )


def cash(n: int) -> Questions:
    """Let a balance wander, or pay a fee to reset it to one of seven levels."""
    levels = np.arange(8) * n // 8

    def step(x: np.ndarray, reset: np.ndarray, flow: np.ndarray) -> np.ndarray:
        return np.clip(np.where(reset, levels[reset], x) + flow, 0, n - 1)

    return for_ever(
        ipi.MDP.from_shocks(
            step,
            {"flow": ([-2, -1, 0, 1, 2], [0.1, 0.25, 0.3, 0.25, 0.1])},
            costs=lambda x, reset, flow: np.abs(x - n / 4) / n * np.where(x < n / 4, 3, 1) + 1e-3 * n**2 * (reset > 0),
            state_space={"x": n},
            action_space={"reset": 8},
        )
    )


def inventory(n: int) -> Questions:
    """Order one of nine lots at a fixed charge, against a small demand that is lost when the shelf is empty."""
    lots = np.arange(10) * n // 20

    def cost(x: np.ndarray, lot: np.ndarray, demand: np.ndarray) -> np.ndarray:
        return np.where(x + lots[lot] < n, 0.02 * n * (lot > 0) + x / n + 2 * np.maximum(demand - x, 0), np.inf)

    return for_ever(
        ipi.MDP.from_shocks(
            lambda x, lot, demand: np.maximum(x + lots[lot] - demand, 0),
            {"demand": (range(4), [0.2, 0.4, 0.3, 0.1])},
            costs=cost,
            state_space={"x": n},
            action_space={"lot": len(lots)},
        )
    )


def replacement(n: int) -> Questions:
    """Keep a machine whose wear now and then recedes, or replace it."""
    return for_ever(
        ipi.MDP.from_shocks(
            lambda x, replace, wear: np.clip(np.where(replace, 0, x) + wear, 0, n - 1),
            {"wear": ([-1, 0, 1, 2], [0.2, 0.3, 0.4, 0.1])},
            costs=lambda x, replace, wear: np.where(replace, 0.2 * n, x / n),
            state_space={"x": n},
            action_space={"replace": 2},
        )
    )


def cake(n: int) -> Questions:
    """Eat a cake by up to twenty slices a day."""
    return until_it_ends(
        ipi.MDP.from_shocks(
            lambda x, eaten, _: x - eaten,
            {},
            rewards=lambda x, eaten, _: np.where(eaten <= x, np.sqrt(eaten), -np.inf),
            state_space={"x": n},
            action_space={"eaten": 21},
        )
    )


def cake_with_a_promise(n: int) -> Questions:
    """Leave any amount. Only a discounted question can do without the whole graph, which has n²/2 pairs."""
    slices = np.linspace(0, 1, n)
    mdp = ipi.MDP.from_post_decision(
        lambda x, left: left,
        {},
        rewards=lambda x, left: np.where(left <= x, np.sqrt(abs(x - left)), -np.inf),
        coordinates=True,
        state_space={"cake": slices},
        action_space={"left": slices},
        store=False,
        monotone="cake",
    )
    return {name: question for name, question in for_ever(mdp).items() if name != "average"}


def sis(n: int) -> Questions:
    return for_ever(gallery.sis(n // 4, 100))


def lake(n: int) -> Questions:
    """Cross a frozen lake with holes, on which two steps in three slip sideways."""
    side = round(n**0.5)
    matrices, is_hole = lake_matrices(side)
    goal = side * side - 1
    mdp = ipi.MDP(matrices, np.ones(side * side))
    arriving = mdp.with_rewards(mdp.to_pairs()[2][:, goal].toarray().ravel())
    return {
        "γ = 0.999": Question(arriving.with_discount(0.999), {"target": [goal]}),
        "greatest chance": Question(mdp, {"criterion": "max_reach", "target": [goal]}),
        "total": Question(mdp, {"target": [goal, *np.flatnonzero(is_hole)]}),
    }


FAMILIES: dict[str, Callable[[int], Questions]] = {
    family.__name__: family
    for family in (
        stopping, stopping_on_a_plane, admission, gambling, seasonal_storage, storage_under_a_regime, cash, inventory,
        replacement, cake, cake_with_a_promise, sis, lake,
    )
}  # fmt: skip
