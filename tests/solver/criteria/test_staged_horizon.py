"""Stages that end, against a textbook loop and against the same model with time as an axis."""

import itertools

import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc.model.stages import batch
from staged_models import FORMS, Drawn, life_cycle

pytestmark = pytest.mark.filterwarnings("ignore:.*has no available action")
DISCOUNTS = "one", "stage", "state", "pair"


@pytest.fixture(params=["in batches", "alone"])
def either_way(request, monkeypatch):
    if request.param == "alone":
        monkeypatch.setattr(batch, "_PAIRS", 0)


def check_against_a_loop(form):
    for seed, (discount, dead_ends, ending) in enumerate(itertools.product(DISCOUNTS, (0, 2), (False, True))):
        drawn = Drawn.of(seed, discount=discount, dead_ends=dead_ends, ending=ending)
        mdp, expected = drawn.build(form), drawn.backward(np.sqrt(np.arange(7)))
        solution = ipi.solve(mdp, terminal_value=lambda s: np.sqrt(s.x))
        assert solution.stage_values[:, :7] == pytest.approx(expected, abs=solution.error_bound, rel=0)
        assert solution.converged and solution.error_bound < 1e-11 and solution.horizon == 5
        for t, actions in enumerate(solution.stage_policies):
            assert drawn.q_values(t, expected[t + 1])[np.arange(7), actions[:7]] == pytest.approx(expected[t])
        followed = ipi.evaluate_policy(mdp, solution, terminal_value=np.sqrt(np.arange(7)))
        assert followed.value == pytest.approx(solution.value)


@pytest.mark.parametrize("form", FORMS)
def test_against_a_loop(form, either_way):
    check_against_a_loop(form)


@pytest.mark.parametrize("form", ["shocks", "listed"])
def test_targets_that_stay_or_move(form, either_way):
    drawn, states = Drawn.of(1, dead_ends=1), np.arange(7)
    mdp = drawn.build(form)
    for target, at in (([2], lambda t: 2), (lambda s: s.x == 2, lambda t: 2), (lambda s: s.x == s[-1], lambda t: t)):

        def ending(t, value, at=at, reached=0.0, failed=-np.inf):
            return np.where(states == at(t), reached, np.where(states == 6, failed, value))

        assert ipi.solve(mdp, target=target, avoid=[6]).stage_values == pytest.approx(drawn.backward(0, ending))
        free = Drawn(drawn.P, np.where(np.isinf(drawn.rewards), -np.inf, 0), np.ones((1, 1, 1)))
        chances = free.backward(0, lambda t, value, ending=ending: ending(t, np.maximum(value, 0), reached=1, failed=0))
        assert ipi.solve(mdp, criterion="max_reach", target=target, avoid=[6]).stage_values == pytest.approx(chances)


def test_any_policy_is_evaluated():
    drawn = Drawn.of(2, discount="pair")
    drawn.rewards = np.nan_to_num(drawn.rewards, neginf=-3)
    mdp, schedule = drawn.build("arrays"), (np.arange(5)[:, None] + np.arange(7)) % 3
    mixed = np.random.default_rng(0).dirichlet(np.ones(3), 7)
    for policy, chances in (
        (schedule, np.eye(3)[schedule]),
        (lambda s: (s.t + s.x) % 3, np.eye(3)[schedule]),
        ([2, 0, 0, 1, 2], np.eye(3)[[2, 0, 0, 1, 2]]),
        (mixed, [mixed] * 5),
    ):
        value = np.zeros(7)
        for t in reversed(range(5)):
            value = (chances[t] * drawn.q_values(t, value)).sum(axis=1)
        assert ipi.evaluate_policy(mdp, policy).value == pytest.approx(value)


@pytest.mark.parametrize("monotone", [None, {"wealth": "saved"}])
def test_a_life_cycle_with_age_as_an_axis(monotone):
    expected = ipi.solve(life_cycle(is_axis=True)).value.reshape(13, -1)
    life = life_cycle(monotone=monotone)
    assert "12 stages by age" in repr(life) and "factored into" in repr(life)
    assert ipi.solve(life).stage_values == pytest.approx(expected, abs=1e-8)


def test_a_promise_that_is_checked_on_a_sample():
    life = life_cycle(ages=30, levels=500, monotone={"wealth": "saved"})
    solution = ipi.solve(life)
    assert solution.monotone == "wealth"
    for age in (0, 17, 29):
        assert solution.stage_values[age] == pytest.approx(ipi.bellman(life.stage(age), solution.stage_values[age + 1]))


@pytest.mark.parametrize("n", [40, 3000])
def test_a_broken_promise_names_the_stage(n):
    mdp = ipi.MDP.from_shocks(
        lambda s, a, _: s.x, {}, lambda s, a, _: np.abs(a - np.where(s.t == 13, n - s.x, s.x)),
        state_space={"x": n}, action_space={"a": n}, stages={"t": range(10, 16)}, monotone="x",
    )  # fmt: skip
    with pytest.raises(ipi.ModelError, match=r"in stage 3 \(t=13\), the promise monotone='x' is broken"):
        ipi.solve(mdp)


def test_a_shorter_horizon_a_stop_and_no_stages_kept():
    drawn = Drawn.of(3)
    mdp = drawn.build("shocks")
    shorter = Drawn(drawn.P[:3], drawn.rewards[:3], drawn.discounts[:3])
    assert ipi.solve(mdp, horizon=3).stage_values == pytest.approx(shorter.backward())
    solution = ipi.solve(mdp, keep_stages=False)
    assert solution.stage_values is None and solution.value == pytest.approx(drawn.backward()[0])
    with pytest.warns(ipi.ConvergenceWarning, match="after 2 stages"):
        stopped = ipi.solve(mdp, callback=lambda step: step.iteration == 1)
    assert stopped.stage_values == pytest.approx(drawn.backward()[3:]) and stopped.error_bound == np.inf
    for keywords, message in (
        ({"horizon": 6}, "has 5 stages"),
        ({"criterion": "average"}, "periodic=True"),
        ({"ksp_type": "gmres"}, "backward induction"),
    ):
        with pytest.raises(ipi.OptionError, match=message):
            ipi.solve(mdp, **keywords)


@pytest.mark.parametrize("form", ["arrays", "listed"])
def test_the_warning_names_a_dead_end(form, either_way):
    drawn = Drawn.of(0)
    drawn.rewards[2, 4] = drawn.rewards[3, 1] = -np.inf
    mdp = drawn.build(form)
    with pytest.warns(ipi.InputWarning, match=r"stage 2.*, state 4 \(x=4\) has no available action \(2 such"):
        ipi.solve(mdp)
