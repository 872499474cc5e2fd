"""Models with stages, from their equations to the answer, beside a backward loop in NumPy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import ipi_petsc as ipi
from bench.adjustment import tauchen
from bench.equations import chain_shock
from bench.timing import print_row, side_by_side


class LifeCycle:
    """Retirement is for good. With ``is_barred``, work is no longer available; otherwise the step sees to it."""

    def __init__(self, scale: float, is_barred: bool) -> None:
        self.is_barred = is_barred
        self.wealth = np.linspace(0, 40, max(round(500 * scale**0.5), 10))
        logs, self.chain = tauchen(7, 0.9, 0.15)
        ages = np.arange(60)
        self.wage = np.exp(logs)[None] * (1 + 0.04 * ages - 0.0007 * ages**2)[:, None]
        self.discounts = 0.97 * (1 - 0.0005 * np.exp(0.085 * ages))

    def is_retired(self, s: Any, a: Any) -> np.ndarray:
        return a.retire if self.is_barred else s.retired | a.retire

    def utility(self, s: Any, a: Any, _: Any) -> np.ndarray:
        is_retired = self.is_retired(s, a)
        eaten = 1.03 * s.wealth + np.where(is_retired, 0.5, self.wage[s.age, s.skill]) - a.saved
        is_allowed = (eaten > 0) & (a.retire | ~s.retired) if self.is_barred else eaten > 0
        return np.where(is_allowed, np.log(np.maximum(eaten, 1e-300)) + 0.4 * is_retired, -np.inf)

    def ours(self) -> np.ndarray:
        life = ipi.MDP.from_shocks(
            lambda s, a, skill: (self.is_retired(s, a), skill, a.saved),
            {"skill": chain_shock(self.chain, "skill")},
            rewards=self.utility,
            discount=lambda s, a: self.discounts[s.age],
            state_space={"retired": [False, True], "skill": 7, "wealth": self.wealth},
            action_space={"retire": [False, True], "saved": self.wealth},
            stages={"age": 60},
            monotone={"wealth": "saved"},
        )
        return ipi.solve(life).value

    def by_hand(self) -> np.ndarray:
        """A pension does not depend on age or skill, so its utilities are worked out once."""

        def utility(income: Any) -> np.ndarray:
            eaten = 1.03 * self.wealth[:, None] + income - self.wealth
            return np.where(eaten > 0, np.log(np.maximum(eaten, 1e-300)), -np.inf)

        value = np.zeros((2, 7, len(self.wealth)))
        policies = np.empty((60, 2, 7, len(self.wealth)), int)
        pension = utility(0.5) + 0.4
        for age in reversed(range(60)):
            later = self.discounts[age] * (self.chain @ value)[:, :, None]
            q = np.stack([utility(self.wage[age, :, None, None]) + later[0], pension + later[1]])
            policies[age] = q.argmax(axis=-1)
            working, retired = np.take_along_axis(q, policies[age, ..., None], -1)[..., 0]
            value = np.stack([np.maximum(working, retired), retired])
        return value.ravel()


class Battery:
    def __init__(self, hours: int, periodic: bool) -> None:
        self.periodic = periodic
        hour = np.arange(hours)
        waves = 15 * np.sin(2 * np.pi * hour / 24) + 10 * np.cos(2 * np.pi * hour / hours)
        self.prices = 50 + waves + np.random.default_rng(0).normal(0, 4, hours)
        logs, self.chain = tauchen(7, 0.8, 0.1)
        self.factors = np.exp(logs)

    def profit(self, s: Any, charge: np.ndarray, _: Any) -> np.ndarray:
        bought = np.where(charge > 0, charge / 0.95, charge * 0.95)
        fits = (s.level + charge >= 0) & (s.level + charge <= 50)
        return np.where(fits, -self.prices[s.hour] * self.factors[s.market] * bought, -np.inf)

    def ours(self) -> np.ndarray:
        battery = ipi.MDP.from_shocks(
            lambda s, charge, market: (market, s.level + charge),
            {"market": chain_shock(self.chain, "market")},
            rewards=self.profit,
            state_space={"market": 7, "level": 51},
            action_space={"charge": range(-10, 11)},
            stages={"hour": len(self.prices)},
            periodic=self.periodic,
        )
        return ipi.solve(battery, criterion="average").gain if self.periodic else ipi.solve(battery).value

    def by_hand(self) -> np.ndarray:
        """Periodic, it is relative value iteration over whole cycles, to the same tolerance."""
        charge = np.arange(-10, 11)
        after = np.arange(51)[:, None] + charge
        penalty, after = np.where((after < 0) | (after > 50), -np.inf, 0.0), after.clip(0, 50)
        paid = self.factors[:, None, None] * np.where(charge > 0, charge / 0.95, charge * 0.95)
        values, policies = np.zeros((len(self.prices) + 1, 7, 51)), np.empty((len(self.prices), 7, 51), int)
        while True:
            for hour in reversed(range(len(self.prices))):
                q = (self.chain @ values[hour + 1])[:, after] + penalty - self.prices[hour] * paid
                values[hour], policies[hour] = q.max(axis=2), q.argmax(axis=2)
            gap = values[0] - values[-1]
            if not self.periodic or np.ptp(gap) <= 1e-10 * abs(gap).min():
                return gap.ravel() / (len(self.prices) if self.periodic else 1)
            values[-1] = values[0] - values[0].mean()


def models(scale: float) -> dict[str, Callable[[], LifeCycle | Battery]]:
    year = max(round(8760 * scale), 24)
    return {
        "life cycle": partial(LifeCycle, scale, is_barred=False),
        "the same, with work unavailable in retirement": partial(LifeCycle, scale, is_barred=True),
        "battery, a year": partial(Battery, year, periodic=False),
        "periodic average, a week": partial(Battery, 168, periodic=True),
        "periodic average, a year": partial(Battery, year, periodic=True),
    }


def stages(scale: float, repeats: int) -> None:
    print_row("model", "NumPy, s", "ipi_petsc, s", "ratio", "difference", is_header=True)
    for name, make in models(scale).items():
        model = make()
        theirs = model.by_hand()
        difference = np.abs(model.ours() - theirs).max() / np.abs(theirs).max()
        by_hand, ours = side_by_side(model.by_hand, model.ours, repeats=repeats)
        print_row(name, f"{by_hand:.3g}", f"{ours:.3g}", f"{by_hand / ours:.1f}", f"{difference:.0e}")
