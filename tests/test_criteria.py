"""Total cost, reachability, average cost and finite horizons, against a search of all policies."""

import json
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from ipi_petsc import gallery
from policy_search import Chain, chains, least_total_until, trap_model
from reference import make, optimal_value, random_model

SEEDS = range(60)
METHODS = ({}, {"method": "pi"}, {"ksp_type": "gmres"}, {"reuse_pc": True}, {"method": "vi"})


def agree(actual, expected, bound=None):
    np.testing.assert_allclose(actual, expected, rtol=1e-7, atol=1e-11)
    finite = np.isfinite(expected)
    assert (
        bound is None or (np.abs(actual[finite] - expected[finite]) <= bound + 1e-15 * np.abs(expected[finite])).all()
    )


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


@pytest.mark.parametrize("check", CHECKS)
def test_against_a_search_of_all_policies(check):
    for seed in SEEDS:
        check(seed, METHODS if seed % 4 == 0 else METHODS[:1])


@pytest.mark.parametrize("discount", [0, 0.7, 1])
def test_backward_induction(discount):
    P, g = random_model(0)
    terminal = np.arange(12.0)
    solution = ipi.solve(ipi.MDP(P, rewards=g, discount=discount), horizon=5, terminal_value=terminal)
    assert solution.stage_values.shape == (6, 12) and np.array_equal(solution.stage_values[5], terminal)
    for stage in range(5):
        q = g + discount * P @ solution.stage_values[stage + 1]
        agree(solution.stage_values[stage], q.max(axis=1))
        assert np.array_equal(solution.stage_policies[stage], q.argmax(axis=1))
    first = ipi.solve(ipi.MDP(P, rewards=g, discount=discount), horizon=5, terminal_value=terminal, keep_stages=False)
    assert first.stage_values is None and np.array_equal(first.value, solution.stage_values[0])
    assert np.array_equal(first.policy, solution.stage_policies[0]) and 0 < first.error_bound < 1e-12


def test_a_horizon_with_a_target_or_a_forbidden_end():
    walk = make(np.array([[[0.5, 0.5], [1, 0]], [[1, 0], [1, 0]]]), [[1, 0.8], [9, 9]], 1)
    assert ipi.solve(walk, criterion="max_reach", target=1, horizon=3).value.tolist() == [0.875, 1]
    assert ipi.solve(walk, target=[1], horizon=3).value.tolist() == [1.7, 0]
    assert ipi.solve(walk, horizon=1, terminal_value=[0, np.inf]).value.tolist() == [0.8, 9]
    with pytest.raises(ipi.OptionError, match="would need .* GiB"):
        ipi.solve(gallery.forest(10_000), horizon=10**8)


def test_a_discounted_total_until_a_target():
    P, g = random_model(1)
    solution = ipi.solve(make(P, g), target=[3, 7], pc_type="shift")
    P[[3, 7]], g[[3, 7]] = np.eye(12)[[3, 7], None], 0
    agree(solution.value, optimal_value(P, g, 0.9))


def test_gymnasium_without_discount():
    lake = ipi.MDP.from_gymnasium(gymnasium.make("FrozenLake-v1"), 1)
    solution = ipi.solve(lake)
    assert solution.value[0] == pytest.approx(14 / 17, rel=1e-12)
    agree(ipi.evaluate_policy(lake, solution.policy).value, solution.value)
    assert (
        np.abs(solution.value - 0.5) <= (bounds := ipi.error_bounds(lake, np.full(17, 0.5)))
    ).all() and bounds.max() < 0.6
    cliff = next(name for name in sorted(gymnasium.registry) if name.startswith("CliffWalking-"))
    for settings in METHODS:
        assert ipi.solve(ipi.MDP.from_gymnasium(gymnasium.make(cliff), 1), **settings).value[36] == pytest.approx(-13)


def two_arms(n):
    """Haddad and Monmege's chain, whose probability is 0.7 however long its arms."""
    P = np.zeros((2 * n + 1, 2 * n + 1))
    P[n, [n - 1, n + 1]], P[0, 0], P[-1, -1] = (0.7, 0.3), 1, 1
    for s in (*range(1, n), *range(n + 1, 2 * n)):
        P[s, [n, s - 1 if s < n else s + 1]] = 0.5
    return ipi.MDP(P, costs=np.zeros(2 * n + 1), discount=1)


@pytest.mark.filterwarnings("ignore::ipi_petsc.ConvergenceWarning")
@pytest.mark.parametrize("n", [5, 20, 40, 100])
def test_a_stiff_chain_is_settled_or_said_not_to_be(n):
    for settings in (*METHODS[:4], {"method": "vi", "max_iter": 3000}):
        solution = ipi.solve(two_arms(n), criterion="max_reach", target=0, **settings)
        assert abs(solution.value[n] - 0.7) <= min(solution.error_bound, 1e-7 if solution.converged else 1)
    solution = ipi.solve(two_arms(n), criterion="min_reach", target=0)
    assert solution.converged and solution.value[n] == pytest.approx(0.7, rel=1e-9)


def test_a_tiny_probability_keeps_its_digits():
    n = 1500  # gambler's ruin, in which each state may also wait
    steps = sp.diags([0.52, 0.48], [-1, 1], (n, n)).tolil()
    steps[0], steps[-1] = np.eye(n)[0], np.eye(n)[-1]
    mdp = ipi.MDP([sp.identity(n), steps], costs=np.zeros(n), discount=0.5)
    expected = np.expm1(np.arange(n) * np.log(0.52 / 0.48)) / np.expm1((n - 1) * np.log(0.52 / 0.48))
    for settings in METHODS[:2]:
        np.testing.assert_allclose(
            ipi.solve(mdp, criterion="max_reach", target=n - 1, **settings).value, expected, 1e-9
        )


@pytest.mark.parametrize("model", [lambda: gallery.tandem(40), lambda: gallery.garnet(3000), lambda: gallery.grid(40)])
def test_the_gain_is_the_limit_of_discounted_values(model):
    mdp = model()
    solution = ipi.solve(mdp, criterion="average")
    np.testing.assert_allclose(solution.gain, 1e-10 * ipi.solve(mdp.with_discount(1 - 1e-10)).value, 1e-5, 1e-6)
    agree(ipi.evaluate_policy(mdp, solution.policy, criterion="average", pc_type="ilu").gain + 1, solution.gain + 1)


def test_a_large_maze_on_petsc():
    maze, goal = gallery.grid(120, walls=0.25, discount=1), 120**2 - 1
    exact = ipi.solve(maze, "pi", target=goal)
    assert np.isinf(exact.value).any()
    for settings in ({}, {"ksp_type": "bcgs", "pc_type": "ilu", "alpha": 1e-3}):
        agree(ipi.solve(maze, target=goal, **settings).value, exact.value)
    agree(ipi.solve(maze).value, exact.value)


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


def test_the_command_line(command):
    command("-model forest -horizon 2 -terminal_value 1 -file_solution s.npz -plot p.png")
    assert ipi.load_solution("s.npz").stage_values[:, 2].tolist() == pytest.approx([8.05, 4.9, 1])
    command("-model forest -criterion average -file_gain g.txt -file_policy p.csv -file_stats s.json -plot p.png")
    agree(np.loadtxt("g.txt"), np.full(3, 3.24))
    assert Path("p.csv").read_text().startswith("state,action,value,gain\n")
    assert json.loads(Path("s.json").read_text())["criterion"] == "average"
    assert "no -discount_factor" in command("-model forest -criterion average -discount_factor 0.9", status=2).stderr
    Path("m.csv").write_text("s,a,sp,p,cost\n1,0,2,1,3\n2,0,2,1,1\n3,0,3,1,1\n")
    command("-transitions m.csv -target 2 -file_cost v.txt -plot p.png")
    assert np.loadtxt("v.txt").tolist() == [3, 0, np.inf]
    assert "converged" in command("compare -transitions m.csv -target 1,2 -method pi -repeats 1").stdout
