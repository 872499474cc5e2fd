"""Tables, simulation, stationary distributions and plots of an answer."""

import gc
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from matplotlib import pyplot

import ipi_petsc as ipi
from ipi_petsc import gallery
from reference import assert_close, hard_model, make, random_model

P, G = random_model(0, n=5)
STATES, ACTIONS = list("abcde"), ["stay", "left", "right"]
MIXED = np.random.default_rng(0).dirichlet(np.ones(3), 5)


def named():
    return make(P, G, state_labels=STATES, action_labels=ACTIONS)


def chain(matrix, **keywords):
    return ipi.MDP(sp.csr_matrix(matrix), costs=np.zeros(np.shape(matrix)[0]), discount=0.5, **keywords)


def test_every_form_of_a_policy():
    mdp = named()
    solution = ipi.solve(mdp)
    names, one_hot = [ACTIONS[a] for a in solution.policy], np.eye(3)[solution.policy]
    for policy in (
        solution, solution.policy.tolist(), names, np.array(names), solution.labelled_policy(), one_hot,
        sp.csr_matrix(one_hot), solution.to_frame().iloc[::-1], solution.to_frame().action.iloc[::-1],
    ):  # fmt: skip
        assert_close(ipi.evaluate_policy(mdp, policy).value, solution.value)
    frame = pd.DataFrame(MIXED, STATES, ACTIONS)
    matrix, costs = np.einsum("sa,sat->st", MIXED, P), (MIXED * G).sum(axis=1)
    for policy in (MIXED, MIXED.tolist(), frame.iloc[::-1, ::-1], frame.to_dict("index")):
        assert_close(ipi.policy_chain(mdp, policy)[0].toarray(), matrix)
        assert_close(ipi.evaluate_policy(mdp, policy).value, np.linalg.solve(np.eye(5) - 0.9 * matrix, costs))


def test_labels_that_are_numbers():
    mdp = make(P, G, state_labels=range(1, 6), action_labels=[2, 1, 0])
    solution = ipi.solve(mdp)
    for policy in (solution, solution.labelled_policy(), solution.to_frame()):
        assert_close(ipi.evaluate_policy(mdp, policy).value, solution.value)
    with pytest.warns(ipi.InputWarning, match="start is read as a number, counting from 0, so 1 is the one labelled 2"):
        assert ipi.simulate(mdp, solution, start=1, steps=0).states.tolist() == [[1]]
    assert ipi.simulate(mdp, solution, start="1", steps=0).states.tolist() == [[0]]
    backlog = make(P, G, state_space={"stock": range(-2, 3)})
    with pytest.warns(ipi.InputWarning, match=r"0 is the one labelled -2; to go by point, .* like \(0,\)"):
        ipi.solve(backlog, target=[0])
    assert [ipi.simulate(backlog, solution.policy, start=point, steps=0).states[0, 0] for point in ((0,), 1.0)] == [
        2,
        3,
    ]


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (["stay"] * 4 + ["rigt"], "state 'e' the unknown action 'rigt'; the nearest is 'right'"),
        (dict.fromkeys("abcd", "stay"), "0 entries for state 'e'"),
        (dict.fromkeys("abcdef", "stay"), "unknown state 'f'"),
        (MIXED / 2, "probabilities for state 'a' sum to 0.5"),
        (np.tile([2, -1, 0], (5, 1)), "state 'a', action 'left': the policy's probability is -1"),
        (MIXED.T, r"policy has shape \(3, 5\)"),
        ([0, 0, 0, 0, 3], "state 'e', action 3: the policy's action is not available"),
    ],
)
def test_bad_policies(policy, message):
    with pytest.raises(ipi.InputError, match=message):
        ipi.policy_chain(named(), policy)


def test_the_runner_up():
    costs = G.copy()
    costs[0, 1:] = np.inf
    mdp = ipi.MDP(P, rewards=-costs, discount=0.9, state_labels=STATES, action_labels=ACTIONS)
    for solution in (ipi.solve(mdp), ipi.solve(mdp, horizon=3), ipi.solve(mdp, criterion="average")):
        following = solution.stage_values[1] if solution.horizon else solution.value
        q = (-costs + solution.discount * P @ following)[1:]
        frame = solution.to_frame(runner_up=True)
        assert list(frame.index) == STATES and pd.isna(frame.runner_up["a"]) and np.isnan(frame.loss["a"])
        assert list(frame.runner_up[1:]) == [ACTIONS[a] for a in np.argsort(q)[:, -2]]
        assert_close(frame.loss[1:].to_numpy(), np.diff(np.sort(q))[:, -1])
    reach = ipi.solve(mdp, criterion="min_reach", target="e", horizon=1).to_frame(runner_up=True)
    assert_close(reach.loss[1:4].to_numpy(), np.diff(np.sort(P[1:4, :, 4]))[:, 0])
    assert np.isnan(reach.loss["e"])
    del mdp
    gc.collect()
    with pytest.raises(ipi.OptionError, match="give mdp="):
        solution.to_frame(runner_up=True)


def test_simulated_steps_have_the_models_frequencies():
    mdp = named()
    runs = ipi.simulate(mdp, MIXED, start="c", steps=500, runs=400, seed=1)
    assert runs.states.shape == (400, 501) and (runs.states[:, 0] == 2).all()
    assert np.array_equal(runs.payoffs, G[runs.states[:, :-1], runs.actions])
    counts = np.zeros((5, 3, 5))
    np.add.at(counts, (runs.states[:, :-1], runs.actions, runs.states[:, 1:]), 1)
    expected = counts.sum(axis=(1, 2), keepdims=True) * MIXED[:, :, None] * P
    assert (np.abs(counts - expected) <= 4.5 * np.sqrt(expected)).all()
    again, other = (ipi.simulate(mdp, MIXED, start=2, steps=500, runs=400, seed=seed) for seed in (1, 2))
    assert np.array_equal(runs.states, again.states) and not np.array_equal(runs.states, other.states)
    assert list(runs.to_frame().iloc[500]) == [1, 0, "c", ACTIONS[runs.actions[1, 0]], runs.payoffs[1, 0]]


def test_simulated_totals_match_the_values():
    shop = gallery.inventory(40, discount=0.8)
    for solution, steps in ((ipi.solve(shop), 80), (ipi.solve(shop, horizon=4), 4)):
        runs = ipi.simulate(shop, solution, start={"stock": 5}, steps=steps, runs=5000, seed=0)
        totals = runs.payoffs @ 0.8 ** np.arange(steps)
        assert abs(totals.mean() - solution.value[5]) < 4 * totals.std() / 5000**0.5
    assert np.array_equal(runs.actions, solution.stage_policies[np.arange(4), runs.states[:, :-1]])
    for keywords, message in (
        ({"steps": 5}, "policies of 4 stages"),
        ({"steps": 1.5}, "steps must be a whole number"),
        ({"start": 41}, "no state 41"),
        ({"start": np.ones(41)}, "sum to 1"),
        ({"runs": 10**15}, "a simulation of"),
    ):
        with pytest.raises(ipi.OptionError, match=message):
            ipi.simulate(shop, solution, **{"start": 0, "steps": 1} | keywords)


@pytest.mark.parametrize("seed", range(30))
def test_stationary_distributions_against_powers_of_the_lazy_chain(seed):
    rng = np.random.default_rng(seed)
    matrix = np.zeros((12, 12))
    for state in range(12):
        np.add.at(matrix[state], rng.integers(12, size=(k := 1 + (rng.random() < 0.3))), rng.dirichlet(np.ones(k)))
    limit, start = (np.eye(12) + matrix) / 2, rng.dirichlet(np.ones(12))
    for _ in range(50):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    mdp, policy = chain(matrix), np.zeros(12, int)
    assert np.abs(ipi.stationary_distribution(mdp, policy, start) - start @ limit).max() < 1e-10
    if np.ptp(limit, axis=0).max() > 1e-6:
        with pytest.raises(ipi.OptionError, match="recurrent classes.*give start"):
            ipi.stationary_distribution(mdp, policy)
    else:
        assert np.abs(ipi.stationary_distribution(mdp, policy) - limit[0]).max() < 1e-10


@pytest.mark.parametrize(("n", "up"), [(50, 0.5), (5000, 0.3), (5000, 0.7), (3000, 0.499)])
def test_a_queue_has_a_geometric_distribution(n, up):
    matrix = sp.diags([1 - up, [1 - up, *[0] * (n - 2), up], up], [-1, 0, 1], (n, n))
    logs = np.arange(n) * np.log(up / (1 - up))
    expected = np.exp(logs - logs.max())
    assert np.abs(ipi.stationary_distribution(chain(matrix), np.zeros(n, int)) - expected / expected.sum()).sum() < 1e-9


@pytest.mark.parametrize("build", [lambda: gallery.garnet(20_000), lambda: gallery.tandem(80)])
def test_large_distributions_give_the_gain(build):
    mdp = build()
    solution = ipi.solve(mdp, criterion="average")
    assert ipi.stationary_distribution(mdp, solution) @ ipi.policy_chain(mdp, solution)[1] == pytest.approx(
        solution.gain[0]
    )


def test_weak_links_keep_their_digits():
    e = 1e-15
    matrix = [[0.3, 0.7, 0, 0], [0.6, 0.4 - e, e, 0], [0, 0, 0.3, 0.7], [3 * e, 0, 0.6, 0.4 - 3 * e]]
    assert_close(ipi.stationary_distribution(chain(matrix), [0] * 4), np.array([18, 21, 6, 7]) / 52)
    assert_close(ipi.stationary_distribution(chain([[1 - e, e], [3 * e, 1 - 3 * e]]), [0, 0]), [0.75, 0.25])


def test_plots_follow_the_axes():
    shop = ipi.solve(gallery.inventory(30))
    assert np.array_equal(shop.plot().axes[0].lines[0].get_ydata(), shop.value)
    maze = ipi.solve(mdp := gallery.grid(12))
    picture = maze.plot("maze.png").axes[0].collections[0].get_array().reshape(-1)
    assert np.array_equal(np.flatnonzero(picture.mask), mdp.state_space.look["walls"])
    assert np.array_equal(picture.compressed(), maze.value[~picture.mask])
    machine = ipi.solve(gallery.replacement(3, 7))
    titles = [axes.get_title() for axes in machine.plot().axes if axes.get_title().startswith("value")]
    assert titles == [f"value at wear_3 = {level}" for level in (0, 3, 6)]
    curve = machine.plot(wear_1=2, wear_3=1).axes[0].lines[0].get_ydata()
    assert np.array_equal(curve, machine.value.reshape(7, 7, 7)[2, :, 1])
    for at, message in (({"wear_4": 1}, "cannot fix 'wear_4'"), ({"wear_1": 9}, "9 is not a point")):
        with pytest.raises(ipi.OptionError, match=message):
            machine.plot(**at)
    pyplot.close("all")


def test_infinite_values_are_left_blank():
    solution = ipi.solve(make(*hard_model(0, 30, 3, "deterministic", "traps"), 1), target=[0])
    shown = solution.plot("p.svg").axes[0].lines[0].get_ydata()
    assert np.array_equal(np.isnan(shown), np.isinf(solution.value)) and np.isnan(shown).any()


def test_an_interrupted_solve_stays_within_reach():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt, match="last_interrupted"):
            ipi.solve(named(), "vi", callback=lambda step: step.iteration == 4 and signal.raise_signal(signal.SIGINT))
    finally:
        signal.signal(signal.SIGINT, previous)
    best = ipi.last_interrupted()
    assert (best.status, best.iterations) == ("interrupted", 5)
    assert 0 < np.abs(best.value - ipi.solve(named()).value).max() <= best.error_bound


def test_the_command_line(command):
    line = "-model inventory -capacity 30 -file_policy p.csv -runner_up -file_stationary d.csv -file_simulation r.csv"
    command(f"{line} -start 3 -steps 7 -runs 2 -simulation_seed 5")
    solution = ipi.solve(shop := gallery.inventory(30))
    assert_close(pd.read_csv("p.csv").loss[:30].to_numpy(), solution.to_frame(runner_up=True).loss[:30].to_numpy())
    assert_close(pd.read_csv("d.csv").probability.to_numpy(), ipi.stationary_distribution(shop, solution))
    pd.testing.assert_frame_equal(
        pd.read_csv("r.csv"), ipi.simulate(shop, solution, start=3, steps=7, runs=2, seed=5).to_frame()
    )
    assert "needs -start" in command(line, 2).stderr
    chain(np.eye(2)).save("two.npz")
    assert "give start" in command("-transitions two.npz -file_stationary d.txt -file_cost v.txt", 2).stderr
    assert Path("v.txt").exists()
