"""Models with stages in each form that users state them in, and their twins with time as an axis."""

from dataclasses import dataclass

import numpy as np

import ipi_petsc as ipi

FORMS = ("scalars", "arrays", "shocks", "post-decision", "listed")


@dataclass
class Drawn:
    """Dense tables by stage, with rewards. Rows may lack the chance of ending."""

    P: np.ndarray
    rewards: np.ndarray
    discounts: np.ndarray

    @classmethod
    def of(cls, seed, stages=5, n=7, m=3, discount="stage", dead_ends=0, ending=False):
        rng = np.random.default_rng(seed)
        P = rng.random((stages, n, m, n)) * (rng.random((stages, n, m, n)) < 0.25)
        np.put_along_axis(P, rng.integers(n, size=(stages, n, m, 1)), 0.5, axis=3)
        P /= P.sum(axis=3, keepdims=True)
        P[1:] *= rng.uniform(0.6, 1, (stages - 1, n, m, 1)) if ending else 1
        rewards = rng.normal(1, 1, (stages, n, m))
        rewards[..., 1:][rng.random((stages, n, m - 1)) < 0.3] = -np.inf
        rewards[rng.integers(stages, size=dead_ends), rng.integers(n, size=dead_ends)] = -np.inf
        shape = {"one": (1, 1, 1), "stage": (stages, 1, 1), "state": (stages, n, 1), "pair": (stages, n, m)}[discount]
        return cls(P, rewards, rng.choice([0.5, 0.8, 0.95, 1.02 if shape[0] > 1 else 0.9], shape))

    @property
    def ends(self):
        return bool(self.P.sum(axis=3).min() < 0.999)

    def build(self, form, periodic=False):
        (stages, n, m, _), P, rewards, discounts = self.P.shape, self.P, self.rewards, self.discounts

        def discount(s, a):
            indices = s.t, s.x, a
            return discounts[tuple(indices[axis] if discounts.shape[axis] > 1 else 0 for axis in range(3))]

        axes = {"state_space": {"x": n}, "action_space": {"a": m}, "substochastic": self.ends}
        if form == "listed":
            tables = np.broadcast_to(discounts, (stages, *discounts.shape[1:]))
            models = [
                ipi.MDP(P[t], rewards=rewards[t], discount=tables[t], action_axis=1, **axes) for t in range(stages)
            ]
            return ipi.MDP.from_stages(models, periodic)
        keywords = axes | {"stages": {"t": stages}, "periodic": periodic}
        keywords |= {
            "rewards": lambda s, a, *_: rewards[s.t, s.x, a],
            "discount": discounts.item() if discounts.size == 1 else discount,
        }
        if form == "shocks":
            return ipi.MDP.from_shocks(lambda s, a, to: to, {"to": (range(n), lambda s, a: P[s.t, s.x, a])}, **keywords)
        if form == "post-decision":
            after = lambda s, a: (s.t * n + s.x) * m + a  # noqa: E731
            return ipi.MDP.from_post_decision(after, P.reshape(-1, n), coordinates=True, **keywords)
        moves = lambda s, a: (P[s.t, s.x, a], np.arange(n))  # noqa: E731
        return ipi.MDP.from_function(None, None, moves, vectorized=form == "arrays", coordinates=True, **keywords)

    def q_values(self, t, later):
        discounts = np.broadcast_to(self.discounts, self.rewards.shape)[t]
        finite = self.rewards[t] + discounts * (self.P[t] @ np.where(np.isinf(later), 0, later))
        return np.where(self.P[t] @ np.isinf(later) > 0, -np.inf, finite)

    def backward(self, terminal=0.0, fixed=lambda t, value: value):
        """The textbook loop. It has a row for each stage, and one more."""
        values = [fixed(len(self.P) - 1, np.zeros(self.P.shape[1]) + terminal)]
        for t in reversed(range(len(self.P))):
            values.insert(0, fixed(t, self.q_values(t, values[0]).max(axis=1)))
        return np.array(values)

    def with_time_as_an_axis(self):
        """For stages that repeat."""
        stages, n, m, _ = self.P.shape
        P = np.zeros((stages, n, m, stages, n))
        for t in range(stages):
            P[t, :, :, (t + 1) % stages] = self.P[t]
        discounts = np.broadcast_to(self.discounts, self.rewards.shape).reshape(-1, m)
        return ipi.MDP(
            P.reshape(-1, m, stages * n),
            rewards=self.rewards.reshape(-1, m),
            discount=discounts,
            action_axis=1,
            substochastic=self.ends,
        )


def life_cycle(ages=12, levels=150, is_axis=False, **keywords):
    """Skill moves by a chain that changes with age, and nobody goes back to work. With ``is_axis``, age is an axis."""
    wealth = np.linspace(0, 8, levels)
    wage = np.outer(1 + 0.1 * np.arange(ages + 1), [0.6, 1, 1.5])
    stay = np.linspace(0.5, 0.9, ages + 1)

    def skills(s, a):
        return [np.where(s.skill == skill, stay[s.age], (1 - stay[s.age]) / 2) for skill in range(3)]

    def utility(s, a, skill):
        eaten = 1.02 * s.wealth + np.where(a.retire, 0.5, wage[s.age, s.skill]) - a.saved
        utility = np.log(np.maximum(eaten, 1e-9)) + 0.1 * s.age * a.retire
        return np.where((eaten > 0) & (a.retire | ~s.retired), utility * (s.age < ages), -np.inf)

    def step(s, a, skill):
        return (np.minimum(s.age + 1, ages),) * is_axis + (a.retire, skill, a.saved)

    axes = {"retired": [False, True], "skill": 3, "wealth": wealth}
    return ipi.MDP.from_shocks(
        step,
        {"skill": (range(3), skills)},
        rewards=utility,
        discount=lambda s, a: 0.98 - 0.01 * s.age,
        action_space={"retire": [False, True], "saved": wealth},
        **({"state_space": {"age": ages + 1} | axes} if is_axis else {"state_space": axes, "stages": {"age": ages}}),
        **keywords,
    )


def reservoir(months=12, levels=400, is_axis=False, discount=0.995, **keywords):
    """Inflow and price go by the month, for ever."""
    wet = 0.5 + 0.4 * np.cos(2 * np.pi * np.arange(months) / months)
    prices = 2 + np.sin(2 * np.pi * np.arange(months) / months)

    def step(s, release, inflow):
        level = np.clip(s.level - release + inflow, 0, levels - 1)
        return ((s.month + 1) % months, level) if is_axis else level

    time = {"stages": {"month": months}, "periodic": True}
    return ipi.MDP.from_shocks(
        step,
        {"inflow": ([0, 5, 20], lambda s, a: [1 - wet[s.month], wet[s.month] / 2, wet[s.month] / 2])},
        rewards=lambda s, release, _: np.where(release <= s.level, prices[s.month] * np.sqrt(release), -np.inf),
        discount=discount,
        action_space={"release": 25},
        **(
            {"state_space": {"month": months, "level": levels}}
            if is_axis
            else {"state_space": {"level": levels}} | time
        ),
        **keywords,
    )
