"""``store`` decides whether the pairs are kept, and changes nothing else."""

import dataclasses
import itertools
import re
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import ipi_petsc as ipi
from reference import assert_close, changed

MDP = ipi.MDP


@dataclasses.dataclass
class Walk:
    """An action picks a level, and the weather then changes. Each constructor can state it."""

    levels: int
    weathers: int
    level_of: np.ndarray  # by state and action
    weights: np.ndarray  # by weather and next weather: probabilities, or rates
    payoffs: np.ndarray
    keywords: dict
    discounts: np.ndarray | float | None

    @classmethod
    def draw(cls, seed, time, episodes, levels=None):
        rng = np.random.default_rng(seed)
        levels, weathers, m = levels or int(rng.integers(1, 6)), int(rng.integers(2, 4)), int(rng.integers(1, 5))
        n, sign = levels * weathers, rng.choice([-1, 1])
        weights = rng.random((weathers, weathers)) * (rng.random((weathers, weathers)) < 0.6)
        weights += 0.1 * np.roll(np.eye(weathers), 1, axis=1)
        keywords = {"sense": "costs" if sign > 0 else "rewards"}
        if time == "rates":
            keywords |= {"continuous_time": True, "discount_rate": rng.choice([0.3, 1e-7])}
        elif episodes or rng.random() < 0.7:
            weights /= weights.sum(axis=1, keepdims=True)
        else:
            keywords["normalize"] = True
        if episodes:
            weights *= rng.choice([1, 1, 0.8, 0], (weathers, 1))
            keywords["substochastic"] = True
        payoffs = np.where(rng.random((n, m)) < 0.3, sign * np.inf, rng.normal(size=(n, m)))
        payoffs[np.arange(n), rng.integers(m, size=n)] = rng.normal(size=n)
        discounts = {"one": 0.9, "states": 0.9 * rng.random(n), "pairs": 0.9 * rng.random((n, m)), "rates": None}[time]
        level_of = np.clip(np.arange(n)[:, None] // weathers + rng.integers(-2, 3, (n, m)), 0, levels - 1)
        return cls(levels, weathers, level_of, weights, payoffs, keywords, discounts)

    def state_of(self, point):
        return point.level * self.weathers + point.weather

    def after(self, s, a):
        return self.level_of[s, a] * self.weathers + s % self.weathers

    def rows(self, s, a):
        following = np.asarray(self.level_of[s, a])[..., None] * self.weathers + np.arange(self.weathers)
        return self.weights[s % self.weathers], following

    def payoff(self, s, a):
        return self.payoffs[s, a]

    def build(self, form, store):
        n, m = self.payoffs.shape
        keywords = dict(self.keywords, store=store)
        sense = keywords.pop("sense")
        axes = {"state_space": {"level": self.levels, "weather": self.weathers}, "action_space": {"a": m}}
        timed = keywords | {"discount": self.discounts}
        by_numbers = {sense: self.payoff} | timed
        by_points = {sense: lambda s, a, *_: self.payoff(self.state_of(s), a)} | timed | axes
        matrix = sp.kron(sp.identity(self.levels), sp.csr_matrix(self.weights), "csr")

        def level(s, a):
            return self.level_of[self.state_of(s), a]

        def row_of_point(s, a):
            return {(level(s, a), weather): weight for weather, weight in enumerate(self.weights[s.weather])}

        if form == "reachable":
            mdp = MDP.from_reachable(range(n), lambda s: range(m), self.rows, **{sense: self.payoff}, **keywords)
            return mdp if self.discounts is None else mdp.with_discount(self.discounts)
        weather = {"next": (range(self.weathers), lambda s, a: self.weights[s.weather[:, 0]])}
        all_pairs = np.arange(n)[:, None], np.arange(m)
        return {
            "scalars": lambda: MDP.from_function(n, m, self.rows, **by_numbers),
            "arrays": lambda: MDP.from_function(n, m, self.rows, vectorized=True, **by_numbers),
            "points": lambda: MDP.from_function(None, None, row_of_point, coordinates=True, **by_points),
            "shocks": lambda: MDP.from_shocks(lambda s, a, w: (level(s, a), w), weather, **by_points),
            "matrix": lambda: MDP.from_post_decision(self.after, matrix, n_actions=m, **by_numbers),
            "tables": lambda: MDP.from_post_decision(self.after(*all_pairs), matrix, **{sense: self.payoffs}, **timed),
            "kron": lambda: MDP.from_post_decision(
                self.after, ipi.kron(self.levels, self.weights), n_actions=m, **by_numbers
            ),
            "chains": lambda: MDP.from_post_decision(
                lambda s, a: (level(s, a), s.weather), {"weather": self.weights}, coordinates=True, **by_points
            ),
        }[form]()

    def exact_value(self, form, payoffs):
        """By textbook policy iteration. In continuous time a step lasts until the next jump."""
        n, m = payoffs.shape
        states, actions = np.divmod(np.arange(n * m), m)
        weights, following = self.rows(states, actions)
        if self.keywords.get("normalize"):
            weights = weights / weights.sum(axis=1, keepdims=True)
        sign = 1 if self.keywords["sense"] == "costs" else -1
        costs = sign * payoffs.ravel()
        if self.discounts is None:
            if form == "chains":  # a chain's diagonal is no jump, even where the action changes the level
                weights = weights * (np.arange(self.weathers) != states[:, None] % self.weathers)
            weights = weights * (following != states[:, None])
            ending = weights.sum(axis=1) + self.keywords["discount_rate"]
            weights, costs = weights / ending[:, None], costs / ending
        else:
            factors = (np.ones((m, n)) * np.transpose(self.discounts)).T
            weights = weights * factors.reshape(-1, 1)
        P = sp.csr_matrix((weights.ravel(), following.ravel(), self.weathers * np.arange(n * m + 1)), (n * m, n))
        policy = costs.reshape(n, m).argmin(axis=1)
        while True:
            chosen = np.arange(n) * m + policy
            value = spsolve(sp.csc_matrix(sp.identity(n) - P[chosen]), costs[chosen])
            q = costs + P @ value
            is_better = q.reshape(n, m).min(axis=1) < q[chosen] - 1e-13 * np.abs(value).max()
            if not is_better.any():
                return sign * value
            policy = np.where(is_better, q.reshape(n, m).argmin(axis=1), policy)


FORMS = ("scalars", "arrays", "points", "shocks", "matrix", "tables", "kron", "chains", "reachable")
CASES = [
    (form, time, episodes)
    for form, time, episodes in itertools.product(FORMS, ("one", "states", "pairs", "rates"), (False, True))
    if not (episodes and (time == "rates" or form in ("kron", "chains"))) and (form, time) != ("kron", "rates")
]


def check_twins(walk, form):
    n = len(walk.payoffs)
    stored, computed = walk.build(form, True), walk.build(form, False)
    # Rows that are yet to be computed may lack something, so such a model has the end state in any case.
    lacks = walk.keywords.get("substochastic", False) and walk.weights.sum(axis=1).min() < 0.9
    assert stored.n_states == n + lacks
    assert computed.n_states == n + (lacks if form in ("matrix", "tables") else "substochastic" in walk.keywords)

    ours, theirs = stored.to_pairs(), computed.to_pairs()
    live = np.count_nonzero(ours[0] < n)
    for part in (0, 1, 3):
        assert np.array_equal(ours[part][:live], theirs[part][:live])
    assert abs(ours[2][:live, :n] - theirs[2][:live, :n]).max() <= 1e-15

    other = np.where(np.isfinite(walk.payoffs), np.cos(np.arange(walk.payoffs.size)).reshape(n, -1), walk.payoffs)
    expected, expected_of_other = walk.exact_value(form, walk.payoffs), walk.exact_value(form, other)
    for mdp in (stored, computed):
        assert_close(ipi.solve(mdp).value[:n], expected, 1e-6)
        repriced = mdp.with_rewards(other) if mdp.maximize else mdp.with_costs(other)
        assert_close(ipi.solve(repriced).value[:n], expected_of_other, 1e-6)


def check_both_refuse(walk, form):
    """With the same complaint, but for the count of the rows at fault, which a block cannot know."""
    complaints = set()
    for store in (True, False):
        with pytest.raises(ipi.ModelError) as caught:
            ipi.solve(walk.build(form, store))
        complaints.add(re.sub(r" \([\d,]+ (of [\d,]+ rows affected|such in all)\)", "", str(caught.value)))
    assert len(complaints) == 1


@pytest.mark.parametrize(("form", "time", "episodes"), CASES)
def test_store_changes_nothing_else(form, time, episodes):
    for seed in range(3):
        walk = Walk.draw([seed, CASES.index((form, time, episodes))], time, episodes)
        check_twins(walk, form)
        unavailable = np.inf if walk.keywords["sense"] == "costs" else -np.inf
        for fault in (np.nan, -unavailable):
            check_both_refuse(dataclasses.replace(walk, payoffs=changed(walk.payoffs, (-1, -1), fault)), form)
        dead_end = dataclasses.replace(walk, payoffs=changed(walk.payoffs, -1, unavailable))
        with pytest.warns(ipi.InputWarning, match="has no available action"):
            values = [ipi.solve(dead_end.build(form, store)).value[: len(walk.payoffs)] for store in (True, False)]
        assert values[0][-1] == unavailable and values[1] == pytest.approx(values[0], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "time", "episodes"), [case for case in CASES if case[0] in ("shocks", "tables")])
def test_nor_does_it_over_many_blocks(form, time, episodes):
    walk = Walk.draw(7, time, episodes, levels=8000)
    if time == "rates":
        walk.keywords["discount_rate"] = 0.01
    check_twins(walk, form)


@pytest.mark.parametrize("store", [True, False])
@pytest.mark.parametrize(
    ("row", "complaint"),
    [([0, 0, 0], "sum to 0"), ([np.nan, 0, 1], "NaN"), ([-1, 1, 1], "negative"), ([0.5, 0.7, 0], "sum to 1.2")],
)
def test_a_faulty_row_counts_only_if_a_pair_names_it(row, complaint, store):
    P = [[0, 1, 0], row, [0.5, 0, 0.5]]
    mdp = MDP.from_post_decision([[0], [2], [2]], P, [1, 2, 3], 0.5, store=store)
    assert_close(ipi.solve(mdp).value, np.linalg.solve(np.eye(3) - 0.5 * np.array(P)[[0, 2, 2]], [1, 2, 3]))
    with pytest.raises(ipi.ModelError, match=f"state 2, action 0: in row 1 of P, .*{complaint}"):
        MDP.from_post_decision([[0], [2], [1]], P, [1, 2, 3], 0.5, store=store)


@pytest.mark.parametrize("store", [True, False])
def test_an_action_that_is_listed_twice_is_one_action(store):
    def moves(s, a):
        return {min(s + a, 3): Fraction(1, 3), 0: Fraction(2, 3)}

    mdp = MDP.from_reachable([0], lambda s: [1, 2, 1], moves, lambda s, a: a, 0.5, store=store)
    assert mdp.count()[0] == 8
    assert_close(ipi.solve(mdp).value, np.full(4, 2.0))


@pytest.mark.parametrize("store", [True, False])
def test_a_scalar_function_may_leave_something_for_the_other(store):
    worked_out = {}

    def cost(s, a):
        worked_out["next"] = (s + a) % 5
        return s

    mdp = MDP.from_function(5, 2, lambda s, a: {worked_out["next"]: 1}, cost, 0.5, store=store)
    assert mdp.to_pairs()[2].indices.tolist() == [0, 1, 1, 2, 2, 3, 3, 4, 4, 0]


@pytest.mark.parametrize("store", [True, False])
@pytest.mark.parametrize("monotone", [True, False])
def test_a_function_may_rely_on_getting_all_the_actions_of_a_state(store, monotone):
    n, m = 3000, 20
    table = (np.arange(n)[:, None] * m / n - np.arange(m)) ** 2 + 1

    def build(costs):
        return MDP.from_post_decision(
            lambda s, a: s, ipi.kron(n), costs, 0.5, n_actions=m, store=store, monotone=monotone
        )

    assert_close(ipi.solve(build(lambda s, a: table[s.reshape(-1, m)[:, 0]].ravel())).value, 2 * table.min(axis=1))
    with pytest.warns(ipi.InputWarning, match="gets this pair alone"):
        mdp = build(lambda s, a: table[s, a] + a.max())
    assert_close(ipi.solve(mdp).value, 2 * (table.min(axis=1) + m - 1))
    assert_close(ipi.evaluate_policy(mdp, np.zeros(n, int)).value, 2 * (table[:, 0] + m - 1))
