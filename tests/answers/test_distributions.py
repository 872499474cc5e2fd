"""Against products of dense matrices, and in continuous time a matrix exponential."""

import numpy as np
import pytest
from scipy.linalg import expm

import ipi_petsc as ipi
from reference import make, random_model
from staged_models import FORMS, Drawn, life_cycle

pytestmark = pytest.mark.filterwarnings("ignore:.*has no available action")


@pytest.mark.parametrize("seed", range(3))
def test_any_policy(seed):
    P, g = random_model(seed)
    rng = np.random.default_rng(seed)
    mdp, start = make(P, g), rng.dirichlet(np.ones(12))
    schedule, mixed = rng.integers(3, size=(6, 12)), rng.dirichlet(np.ones(3), 12)
    for policy, chances in ((schedule, np.eye(3)[schedule]), (mixed, [mixed] * 7), (lambda s: 1, [np.eye(3)[1]] * 7)):
        path, rows, costs = ipi.distribution(mdp, policy, start=start, steps=6), [start], []
        for step, table in enumerate(chances):
            costs.append(rows[step] @ (table * g).sum(axis=1))
            rows.append(np.einsum("s,sa,san->n", rows[step], np.broadcast_to(table, g.shape), P))
        expected = np.array([*costs, np.nan][:7])
        assert path.probabilities == pytest.approx(np.array(rows[:7]))
        assert path.mean(lambda s, a: g[s, a]).to_numpy() == pytest.approx(expected, nan_ok=True)
        assert path.to_frame().payoff.to_numpy() == pytest.approx(expected, nan_ok=True)
        assert path.mean(lambda s: s).to_numpy() == pytest.approx(np.array(rows[:7]) @ np.arange(12))


@pytest.mark.parametrize("form", FORMS)
def test_the_means_add_up_to_the_value(form):
    drawn = Drawn.of(0, ending=True)
    mdp = drawn.build(form)
    solution = ipi.solve(mdp)
    path = ipi.distribution(mdp, solution, start={"x": 3})
    rewards = path.mean(lambda s, a: drawn.rewards[s[-1], s.x, a])
    assert rewards[:5] @ np.cumprod([1, *drawn.discounts.ravel()[:4]]) == pytest.approx(drawn.backward()[0, 3])
    frame = path.to_frame()
    assert np.isnan(rewards[5]) and np.isnan(path.mean(lambda s, a: s[-1])[5]) and frame.index.name == "step"
    assert frame.x.to_numpy() == pytest.approx(path.mean(lambda s, a: s.x).to_numpy())
    assert frame.ended.to_numpy() == pytest.approx(1 - path.mean(lambda s, a: 1).to_numpy()) and frame.ended[5] > 0.3
    with pytest.raises(ipi.OptionError, match="5 stages, too few for 6 steps"):
        ipi.distribution(mdp, solution, start=0, steps=6)


def test_a_life_cycle_against_age_as_an_axis_and_a_simulation():
    life, twin = life_cycle(), life_cycle(is_axis=True)
    solution = ipi.solve(life)
    start = {"retired": False, "skill": 1, "wealth": 0.0}
    ours = ipi.distribution(life, solution, start=start).to_frame()
    policy = np.append(solution.stage_policies, solution.stage_policies[-1])
    theirs = ipi.distribution(twin, policy, start=start | {"age": 0}, steps=12).to_frame()
    for column in ("wealth", "retired", "skill"):
        assert ours[column].to_numpy() == pytest.approx(theirs[column].to_numpy())
    sampled = ipi.simulate(life, solution, start=start, steps=12, runs=4000, seed=0).to_frame().groupby("age")
    assert (
        sampled.wealth.mean().to_numpy() == pytest.approx(ours.wealth[:12].to_numpy(), abs=0.05)
        and ours.wealth.max() > 0.5
    )


def test_stages_go_round():
    drawn = Drawn.of(1)
    mdp = drawn.build("shocks", periodic=True)
    solution = ipi.solve(mdp)
    row = np.eye(7)[0]
    for step in range(12):
        row = row @ drawn.P[step % 5, np.arange(7), solution.stage_policies[step % 5]]
    path = ipi.distribution(mdp, solution, start=0, steps=12)
    assert path.probabilities[-1] == pytest.approx(row) and path.to_frame().t.tolist() == [
        step % 5 for step in range(13)
    ]


def test_a_product_is_not_multiplied_out():
    """Its policy's matrix would have 10^10 entries."""
    chains = [np.random.default_rng(seed).dirichlet(np.ones(10), 10) for seed in range(5)]
    axes = dict.fromkeys("abcde", 10)
    mdp = ipi.MDP.from_post_decision(lambda s, a: s, ipi.kron(*chains), np.zeros((10**5, 1)), state_space=axes)
    frame = ipi.distribution(mdp, 0, start=0, steps=3).to_frame()
    for axis, chain in zip(axes, chains, strict=True):
        assert frame[axis][3] == pytest.approx(np.linalg.matrix_power(chain, 3)[0] @ np.arange(10))


def test_a_dead_end_keeps_what_it_gets():
    countdown = ipi.MDP.from_shocks(
        lambda x, a, _: x - 1,
        {},
        lambda x, a, _: np.where(x > 0, 1, np.inf),
        state_space={"x": 50_000},
        action_space={"a": 1},
    )
    frame = ipi.distribution(countdown, 0, start=2, steps=4).to_frame()
    assert frame.x.tolist() == [2, 1, 0, 0, 0] and frame.payoff.tolist() == [1, 1, np.inf, np.inf, np.inf]


@pytest.mark.parametrize("seed", range(4))
def test_times(seed):
    rates, g = random_model(seed)
    rates *= 10.0 ** np.random.default_rng(seed).uniform(-2, 2, (12, 3, 1))
    mdp, times = make(rates, g, None, continuous_time=True), [0, 0.01, 1, 1, 30]
    generator = rates[:, 1] - np.diag(rates[:, 1].sum(axis=1))
    path = ipi.distribution(mdp, 1, start=4, times=times)
    expected = np.array([expm(time * generator)[4] for time in times])
    assert np.abs(path.probabilities - expected).sum(axis=1).max() <= path.error_bound < 1e-9
    assert (
        path.to_frame().payoff.to_numpy() == pytest.approx(expected @ g[:, 1]) and path.to_frame().index.name == "time"
    )


@pytest.mark.parametrize(
    ("is_continuous", "keywords", "message"),
    [
        (False, {}, "steps must be a whole number"),
        (False, {"times": [1]}, "give steps"),
        (True, {"steps": 3}, "give times"),
        (True, {"times": [2, 1]}, r"times\[1\] is 1"),
        (True, {"times": [np.nan]}, "finite"),
        (False, {"steps": 10**13}, "memory"),
    ],
)
def test_bad_requests(is_continuous, keywords, message):
    with pytest.raises(ipi.OptionError, match=message):
        ipi.distribution(make(*random_model(0), None, continuous_time=is_continuous), 0, start=0, **keywords)


def test_the_figure():
    life = life_cycle(ages=5, levels=20)
    figure = ipi.distribution(life, ipi.solve(life), start=0).plot("path.png")
    wealth = {panel.get_title(): panel for panel in figure.axes}["mean wealth"]
    assert wealth.get_xlabel() == "age" and len(wealth.lines[0].get_ydata()) == 6 and len(wealth.collections) == 1
    cohort = ipi.MDP([[[0.5, 0.5], [0, 1]]], costs=[1, 0], state_labels=["well", "ill"])
    curves = ipi.distribution(cohort, 0, start="well", steps=2).plot("path.png").axes[0].lines
    assert [(line.get_label(), line.get_ydata().tolist()) for line in curves] == [
        ("well", [1, 0.5, 0.25]),
        ("ill", [0, 0.5, 0.75]),
    ]
