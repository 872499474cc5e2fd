"""Stages that repeat, against the same model with time as an axis."""

import itertools

import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc.model.stages import unrolled
from ipi_petsc.runtime import memory
from staged_models import FORMS, Drawn, reservoir

pytestmark = pytest.mark.filterwarnings("ignore:.*has no available action", "ignore:the average ignores")


@pytest.mark.parametrize("form", FORMS)
def test_discounted(form):
    cases = itertools.product(("one", "stage", "pair"), (0, 1), (False, True))
    for seed, (discount, dead_ends, ending) in enumerate(cases):
        drawn = Drawn.of(seed, discount=discount, dead_ends=dead_ends, ending=ending)
        mdp = drawn.build(form, periodic=True)
        expected = ipi.solve(drawn.with_time_as_an_axis()).value[:35].reshape(5, 7)
        for keywords in ({}, {"ksp_type": "bcgs"}):
            solution = ipi.solve(mdp, **keywords)
            assert solution.periodic and solution.horizon is None and solution.error_bound < 1e-6
            assert solution.stage_values[:, :7] == pytest.approx(expected, abs=solution.error_bound + 1e-9, rel=0)
            assert ipi.evaluate_policy(mdp, solution, **keywords).value == pytest.approx(solution.value)


@pytest.mark.parametrize("seed", range(5))
def test_the_average_a_target_and_a_random_policy(seed):
    drawn = Drawn.of(seed, discount="one")
    drawn.rewards = np.nan_to_num(drawn.rewards, neginf=-3) - (seed == 0) * 6
    mdp, twin = drawn.build("shocks", periodic=True), drawn.with_time_as_an_axis()
    expected = ipi.solve(twin, criterion="average")
    mixed = np.random.default_rng(seed).dirichlet(np.ones(3), 7)
    for keywords in ({}, {"ksp_type": "gmres"}):
        solution = ipi.solve(mdp, criterion="average", **keywords)
        assert (solution.gain_bounds[0] <= expected.gain[:7] + 1e-10).all()
        assert (solution.gain_bounds[1] >= expected.gain[:7] - 1e-10).all() and solution.error_bound < 1e-7
        assert np.ptp(solution.stage_values.ravel() - expected.value) < 1e-6
        for question in ({}, {"criterion": "average"}):
            ours = ipi.evaluate_policy(mdp, mixed, **question, **keywords)
            theirs = ipi.evaluate_policy(twin, np.tile(mixed, (5, 1)), **question)
            assert (ours.gain if question else ours.value) == pytest.approx(
                (theirs.gain if question else theirs.value)[:7]
            )
    at_target = np.arange(35) % 7 == np.arange(35) // 7
    for question in ({}, {"criterion": "min_reach"}):
        found = ipi.solve(mdp, target=lambda s: s.x == s.t, **question).stage_values
        assert found.ravel() == pytest.approx(ipi.solve(twin, target=at_target, **question).value)


@pytest.mark.parametrize("question", [{}, {"criterion": "average"}])
@pytest.mark.parametrize("levels", [40, 1500])
def test_a_reservoir(levels, question):
    """The small one forgets its level within a few years, and the large one does not."""
    expected = ipi.solve(reservoir(levels=levels, is_axis=True), **question)
    solution = ipi.solve(reservoir(levels=levels), **question)
    assert ({step.solver for step in solution.history} == {"cycle"}) == (levels == 40)
    if question:
        assert solution.gain == pytest.approx(expected.gain[:levels], rel=1e-7)
    else:
        assert solution.stage_values.ravel() == pytest.approx(expected.value, rel=1e-7)


def test_a_promise():
    expected = ipi.solve(reservoir(levels=60)).stage_values
    assert ipi.solve(reservoir(levels=60, monotone="level")).stage_values == pytest.approx(expected)
    mdp = ipi.MDP.from_shocks(
        lambda s, a, _: s.x, {}, lambda s, a, _: 1 + np.abs(a - np.where(s.t == 1, 30 - s.x, s.x)), 0.5,
        state_space={"x": 30}, action_space={"a": 30}, stages={"t": 3}, periodic=True, monotone="x",
    )  # fmt: skip
    with pytest.raises(ipi.ModelError, match="in stage 1 .*is broken"):
        ipi.solve(mdp)


def test_gains_that_differ_by_state_and_stage():
    swap = [ipi.MDP([[[0, 1], [1, 0]]], rewards=rewards) for rewards in ([1, 3], [10, 20])]
    solution = ipi.solve(ipi.MDP.from_stages(swap, periodic=True), criterion="average")
    assert solution.to_frame(stage="all").gain.tolist() == pytest.approx([10.5, 6.5, 6.5, 10.5])
    assert solution.to_frame(stage=1).gain.tolist() == pytest.approx([6.5, 10.5])


def test_cycles_go_on_if_all_stages_do_not_fit(monkeypatch):
    expected = ipi.solve(reservoir(levels=600, discount=0.99)).stage_values

    def refuse(n_bytes, what):
        raise memory.TooLargeToExpand(what)

    monkeypatch.setattr(unrolled, "require_room_to_expand", refuse)
    monkeypatch.setattr("ipi_petsc.solver.criteria.periodic._MOST_CYCLES_TO_COME", 0)
    solution = ipi.solve(reservoir(levels=600, discount=0.99))
    assert solution.history[-1].solver == "cycle" and solution.stage_values == pytest.approx(expected, rel=1e-7)


def test_limits_starts_and_horizons():
    mdp = reservoir(levels=40)
    solution = ipi.solve(mdp)
    with pytest.warns(ipi.ConvergenceWarning, match="limit of 2 cycles"):
        early = ipi.solve(mdp, max_iter=2)
    assert 1e-3 < np.abs(early.stage_values - solution.stage_values).max() <= early.error_bound < np.inf
    assert ipi.solve(mdp, initial_value=solution).iterations == 1
    ipi.solve(mdp, checkpoint="c.npz")
    assert ipi.solve(mdp, resume="c.npz").iterations == 0
    two_years = ipi.solve(mdp, horizon=24, terminal_value=solution)
    assert two_years.stage_values[12:24] == pytest.approx(solution.stage_values) and not two_years.periodic
    shown = []
    ipi.solve(mdp, "pi", callback=lambda step: shown.append(step.value))
    assert shown[-1] == pytest.approx(solution.value)
    with pytest.raises(ipi.ModelError, match="discount factor is missing"):
        ipi.solve(reservoir(levels=40, discount=None))


def test_a_promise_that_holds_only_at_the_optimum_loses_no_state():
    """Early on, the middle state's one safe action lies outside its window. That must not make it a dead end."""

    def cost(s, a, _):
        of_ends = np.where(a == 2, 1.0, np.where(a == 0, 1.5, np.inf))
        return np.select([s.x == 4, s.x == 3, s.x == 1], [np.inf, 10.0, np.where(a == 1, np.inf, 2.0)], of_ends)

    def step(s, a, _):
        return np.where((a == 2) & (s.x < 3), np.where(s.x == 1, 4, 3), s.x)

    axes = {"state_space": {"x": 5}, "action_space": {"a": 3}, "stages": {"t": 2}, "periodic": True}
    mdp = ipi.MDP.from_shocks(step, {}, cost, 0.5, monotone="x", **axes)
    assert ipi.solve(mdp).value == pytest.approx([3, 4, 3, 20, np.inf])


@pytest.mark.slow
def test_compare_takes_stages():
    trials = ipi.analysis.compare(reservoir(levels=30), {"auto": {}, "bcgs": {"ksp_type": "bcgs"}}, repeats=1)
    assert [trial.outcome for trial in trials] == ["converged"] * 2


@pytest.mark.parametrize("form", FORMS)
def test_the_long_run_is_where_a_distribution_ends_up(form):
    for seed, (dead_ends, ending) in enumerate(itertools.product((0, 1), (False, True))):
        mdp = Drawn.of(seed, discount="one", dead_ends=dead_ends, ending=ending).build(form, periodic=True)
        solution = ipi.solve(mdp)
        late = ipi.distribution(mdp, solution, start=0, steps=299).probabilities[-5:]
        assert ipi.stationary_distribution(mdp, solution, start=0) == pytest.approx(late, abs=1e-6)


def test_the_long_run_of_a_reservoir():
    mdp, twin = reservoir(levels=1500), reservoir(levels=1500, is_axis=True)

    def rule(s):
        return np.minimum(s.level, 4 + s.month % 3 + s.level // 300)

    expected = 12 * ipi.stationary_distribution(twin, rule).reshape(12, -1)
    assert ipi.stationary_distribution(mdp, rule) == pytest.approx(expected, abs=1e-7)


def test_a_long_run_that_needs_a_start_or_has_no_meaning():
    still = ipi.MDP([np.eye(2)], costs=[0, 1], discount=0.9)
    with pytest.raises(ipi.OptionError, match="those of stage 0, state 0 and of stage 0, state 1"):
        ipi.stationary_distribution(ipi.MDP.from_stages([still] * 3, periodic=True), [0, 0])
    with pytest.raises(ipi.OptionError, match="do not repeat"):
        ipi.stationary_distribution(ipi.MDP.from_stages([still] * 3), [0, 0])
