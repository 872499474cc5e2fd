"""Every criterion, against a search of all policies and published results."""

import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc import gallery
from policy_search import METHODS, Chain, agree, chains, least_total_until, trap_model
from reference import make, random_model

SEEDS = range(60)


def check_reach(seed, methods=METHODS, model=make):
    P, g, target = trap_model(seed)
    chances = [chain.reach(target) for chain in chains(P, g, target)]
    for criterion, expected in (("max_reach", np.max(chances, axis=0)), ("min_reach", np.min(chances, axis=0))):
        for settings in methods:
            solution = ipi.solve(model(P, g), criterion=criterion, target=target, **settings)
            agree(solution.value, expected, solution.error_bound)
            assert np.array_equal(solution.value[expected % 1 == 0], expected[expected % 1 == 0])
            agree(Chain(P, g, solution.policy, target).reach(target), expected)


def check_total_until(seed, methods=METHODS, model=make):
    P, g, target = trap_model(seed)
    expected = least_total_until(P, g, target)
    finite = np.isfinite(expected)
    for settings in methods:
        solution = ipi.solve(model(P, g, 1), target=np.flatnonzero(target), **settings)
        agree(solution.value, expected, solution.error_bound)
        chain = Chain(P, g, solution.policy, target)
        assert (chain.reach(target)[finite] == 1).all()
        agree(chain.total()[expected < np.inf], expected[expected < np.inf])


def check_total(seed, methods=METHODS, model=make):
    P, g, _ = trap_model(seed)
    totals = np.array([chain.total() for chain in chains(P, g)])
    expected = np.fmin.reduce(totals)
    if (np.isnan(totals).any(axis=0) & (expected != -np.inf)).any():
        with pytest.raises(ipi.ModelError, match=r"from state \d is undefined"):
            ipi.solve(model(P, g, 1))
    elif not np.isfinite(expected).any():
        with pytest.raises(ipi.ModelError, match="discount factor.*average.*horizon"):
            ipi.solve(model(P, g, 1))
    else:
        for settings in methods:
            solution = ipi.solve(model(P, g, 1), **settings)
            agree(solution.value, expected, solution.error_bound)
            agree(Chain(P, g, solution.policy).total(), expected)


def check_average(seed, methods=METHODS, model=make):
    P, g, _ = trap_model(seed)
    expected = np.min([chain.gain() for chain in chains(P, g)], axis=0)
    for settings in methods:
        solution = ipi.solve(model(P, g), criterion="average", **settings)
        (low, high), gain, bias = solution.gain_bounds, solution.gain, solution.value
        assert (low <= expected).all() and (expected <= high).all() and np.abs(gain - expected).max() <= 1e-7
        assert np.abs(gain - expected).max() <= solution.error_bound
        agree(Chain(P, g, solution.policy).gain(), expected)
        keeps_gain = P @ expected <= expected[:, None] + 1e-12
        np.testing.assert_allclose(np.where(keeps_gain, g + P @ bias, np.inf).min(axis=1), gain + bias, atol=1e-6)


CHECKS = (check_reach, check_total_until, check_total, check_average)


@pytest.mark.slow
@pytest.mark.parametrize("check", CHECKS)
def test_against_a_search_of_all_policies(check):
    for seed in SEEDS:
        check(seed, METHODS if seed % 4 == 0 else METHODS[:1])


@pytest.mark.parametrize(
    "question", [{"target": [0]}, {"criterion": "average"}, {"criterion": "min_reach", "target": [0]}, {"horizon": 4}]
)
def test_checkpoints_solutions_and_callbacks(question):
    P, g = random_model(2)
    P[5] = np.eye(12)[5] if "criterion" in question else P[5]
    P[1:5] = 0.9 * P[1:5] + 0.1 * np.eye(12)[0]
    mdp, steps = make(P, np.abs(g), 1), []
    keeping = {} if "horizon" in question else {"checkpoint": "c.npz"}
    solution = ipi.solve(mdp, callback=steps.append, **question, **keeping)
    assert [step.iteration for step in steps] == list(range(solution.iterations)) and steps[0].value.shape == (12,)
    solution.save("s.npz")
    loaded = ipi.load_solution("s.npz")
    assert loaded.stats() == solution.stats()
    for name in ("gain", "gain_bounds", "stage_values", "stage_policies"):
        assert np.array_equal(getattr(loaded, name), getattr(solution, name))
    if keeping:
        resumed = ipi.solve(mdp, resume="c.npz", **question)
        assert resumed.iterations < solution.iterations
        with pytest.raises(ipi.FormatError, match="another criterion or target"):
            ipi.solve(mdp, resume="c.npz", target=[1])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"criterion": "max_reach"}, "needs target"),
        ({"criterion": "average", "horizon": 3}, "neither target nor horizon"),
        ({"target": "goal"}, "no set of states and no state called 'goal'"),
        ({"target": [3]}, "out of range"),
        ({"target": [True, False]}, "mask of shape"),
        ({"target": [0, 1, 0]}, "make it boolean"),
        ({"terminal_value": 1}, "needs horizon"),
        ({"horizon": 3, "ksp_type": "gmres"}, "backward induction"),
        ({"criterion": "max_reach", "target": 1, "shift": True}, "discount factor below 1"),
    ],
)
def test_bad_questions(settings, message):
    with pytest.raises(ipi.OptionError, match=message):
        ipi.solve(gallery.forest(), **settings)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("csma2.drn", "-target all_delivered -mode MINCOST", 66.99932286267479),
        ("csma3.umb", "-target goal -mode MINCOST", 93.62411801295093),
        ("consensus4.umb", "-target goal -reward_model steps", 1083),
        ("gathering.umb", "-target goal -mode MINCOST -reward_model each_step", 387.77777777777777),
        ("wlan_deadline.umb", "-target goal -criterion min_reach", 0.81640625),
        ("firewire.umb", "-target goal -mode MINCOST -reward_model time", 138.25),
    ],
)
def test_published_results(name, options, expected, samples, command):
    summary = command(f"-transitions {samples}/storm/{name} {options}").stdout
    assert float(summary.split("initial state")[1].split()[0]) == pytest.approx(expected, rel=1e-10)
