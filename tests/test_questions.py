"""A model checker's questions: states to avoid, expressions over sets, and no more of a model than they use."""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import ipi_petsc as ipi
from checker_files import PAY, TEXTS, P
from families import lake
from policy_search import Chain, chains, least_total_until, trap_model
from reference import assert_close, make, optimal_value

DATA = Path(__file__).parent / "data"


def with_traps(seed):
    """A model, a target and states to avoid; and the same with those states made absorbing."""
    P, g, target = trap_model(seed)
    avoid = np.random.default_rng(seed).random(len(g)) < 0.3
    trapped, is_trap = P.copy(), avoid & ~target
    trapped[is_trap] = np.eye(len(g))[is_trap, None]
    return P, g, target, avoid, trapped


def by_induction(P, g, discount, ends, at_ends, steps):
    value = np.where(ends, at_ends, 0.0)
    for _ in range(steps):
        with np.errstate(invalid="ignore"):
            value = np.where(ends, at_ends, (g + discount * np.where(P > 0, P * value, 0).sum(axis=2)).min(axis=1))
    return value


@pytest.mark.parametrize("seed", range(40))
def test_avoid_against_a_search_of_all_policies(seed):
    P, g, target, avoid, trapped = with_traps(seed)
    mdp, ends = make(P, g, None), {"target": target, "avoid": avoid}
    chances = [chain.reach(target) for chain in chains(trapped, g, target)]
    for criterion, expected in (("max_reach", np.max(chances, axis=0)), ("min_reach", np.min(chances, axis=0))):
        solution = ipi.solve(mdp, criterion=criterion, **ends)
        assert np.allclose(solution.value, expected) and np.array_equal(solution.avoid, avoid & ~target)
        assert np.allclose(Chain(trapped, g, solution.policy, target).reach(target), expected)
        assert np.allclose(ipi.evaluate_policy(mdp, solution, criterion=criterion, **ends).value, expected)
    trap_costs = np.where((avoid & ~target)[:, None], 0, g)
    assert np.allclose(ipi.solve(mdp, **ends).value, least_total_until(trapped, trap_costs, target))
    failure, either = np.where(target, 0, np.inf), target | avoid
    discounted = ipi.solve(mdp.with_discount(0.5), **ends)
    assert np.allclose(discounted.value, by_induction(P, g, 0.5, either, failure, 60))
    assert np.allclose(ipi.evaluate_policy(mdp.with_discount(0.5), discounted, **ends).value, discounted.value)
    assert np.allclose(ipi.solve(mdp, horizon=3, **ends).value, by_induction(P, g, 1, either, failure, 3))
    in_time = ipi.solve(mdp, criterion="max_reach", horizon=3, **ends)
    assert np.allclose(in_time.value, -by_induction(P, 0 * g, 1, either, -1.0 * target, 3))


def test_avoid_on_a_walk_of_many_states_has_the_ruin_probabilities():
    n, states = 20_001, np.arange(20_001)
    walk = sp.diags([0.5, [0.5, *[0] * (n - 2), 0.5], 0.5], [-1, 0, 1], (n, n))
    found = ipi.solve(ipi.MDP(walk, np.ones(n)), criterion="min_reach", target=[15_000], avoid=range(5001))
    assert_close(found.value, ((states - 5000) / 10_000).clip(0, 1))


def test_avoid_on_a_lake_agrees_with_a_sparse_solve():
    side, n = 40, 1600
    mdp, avoid = ipi.MDP(lake(side)[0], np.ones(n)), np.arange(n) % 97 == 50
    solution = ipi.solve(mdp, criterion="max_reach", target=[n - 1], avoid=avoid)
    chain, is_open = ipi.policy_chain(mdp, solution)[0], (solution.value > 0) & (np.arange(n) < n - 1)
    exact = spsolve(sp.csc_matrix(sp.eye(is_open.sum()) - chain[is_open][:, is_open]), chain[is_open][:, n - 1])
    assert_close(solution.value[is_open], exact)
    best = np.max([matrix @ solution.value for matrix in lake(side)[0]], axis=0)
    assert (best[~avoid] <= solution.value[~avoid] + 1e-9).all() and not solution.value[avoid].any()


def test_a_checkpoint_and_a_saved_solution_know_what_was_avoided():
    mdp = ipi.gallery.grid(8)
    ipi.solve(mdp, criterion="max_reach", target=[0], avoid=[9], checkpoint="c.npz").save("s.npz")
    solution = ipi.load_solution("s.npz")
    assert solution.avoid.nonzero()[0].tolist() == [9] and np.isnan(solution.to_frame(True, mdp).loss[9])
    with pytest.raises(ipi.FormatError, match="another criterion or target.*avoiding 1 states"):
        ipi.solve(mdp, criterion="max_reach", target=[0], resume="c.npz")
    with pytest.raises(ipi.OptionError, match="avoid needs target"):
        ipi.solve(mdp, avoid=[9])


@pytest.fixture
def cube():
    """Eight states, one for each way to be in three sets or not."""
    names = ["a", "b", "x[0] & y"]
    lines = [f"{s}: {' '.join(str(i) for i in range(3) if s >> i & 1)}" for s in range(1, 8)]
    Path("m.lab").write_text(" ".join(f'{i}="{name}"' for i, name in enumerate(names)) + "\n" + "\n".join(lines))
    Path("m.tra").write_text("8 8 8\n" + "".join(f"{s} 0 {(s + 1) % 8} 1\n" for s in range(8)))
    return ipi.load("m.tra")


def reached(mdp, target):
    return ipi.solve(mdp, criterion="max_reach", target=target, horizon=0).target


def test_expressions_mean_what_python_makes_of_them(cube):
    masks = {name: np.arange(8) >> bit & 1 == 1 for bit, name in enumerate("abc")}
    operands = ["a", "!b", "!!c", "(a | c)", "!(b&c)"]
    for first, second, third, signs in itertools.product(operands, operands[1:], operands[2:], ["&|", "|&", "&&"]):
        text = f"{first} {signs[0]}{second}{signs[1]}  {third}"
        expected = eval(text.replace("!", "~"), dict(masks))
        if expected.any():
            assert np.array_equal(reached(cube, text.replace("c", '"x[0] & y"')), expected), text
    assert np.array_equal(reached(cube, "x[0] & y"), masks["c"])
    assert reached(cube, ["a & b & !7", 0, "'x[0] & y' & !(a, b)"]).nonzero()[0].tolist() == [0, 3, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a && b", "at character 4: expected a name"),
        ("a & (b", "at its end: expected a closing bracket"),
        ("a) | b", r"at character 2: expected &, \| or the end"),
        ('a & "b', "quote is not closed"),
        ("'a", "at character 1: this quote is not closed"),
        ("a & !d", "no set of states and no state called 'd'; its sets are 'a', 'b'"),
        ("!" * 5000 + "a", "nested more than"),
    ],
)
def test_a_bad_expression_is_refused_with_its_place(cube, text, message):
    with pytest.raises(ipi.OptionError, match=message):
        reached(cube, text)


def test_expressions_and_avoid_in_a_command(cube, command):
    command("-transitions m.tra -criterion max_reach -target a&b -avoid b&!a|4 -file_cost v.txt")
    assert np.loadtxt("v.txt").tolist() == [0, 0, 0, 1, 0, 0, 0, 1]


def test_a_greatest_total_warns_where_rmax_differs():
    stay_or_go = np.array([[[1, 0], [0, 1]], [[0, 1], [0, 1]]])
    with pytest.warns(ipi.InputWarning, match=r"miss the target from state 0 \(1 such in all\).*Rmax is \+inf"):
        assert ipi.solve(ipi.MDP(stay_or_go, rewards=[[0, 3], [0, 0]], action_axis=1), target=[1]).value[0] == 3
    with pytest.warns(ipi.InputWarning, match="Rmax"):
        assert ipi.solve(ipi.MDP(np.eye(2), rewards=[1, 0]), target=[1]).value[0] == -np.inf
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert ipi.solve(ipi.MDP(stay_or_go, rewards=[[1, 3], [0, 0]], action_axis=1), target=[1]).value[0] == np.inf
        assert ipi.solve(ipi.MDP([[0.5, 0.5], [0, 1]], rewards=[1, 0]), target=[1]).value[0] == 2


def test_the_discount_is_asked_for_only_where_it_is_used():
    after = np.arange(4).reshape(2, 2)
    first = ipi.MDP(P, PAY, action_axis=1)
    first.save("m.npz"), first.save("m.umb"), first.save("m.csv")
    for mdp in (
        first,
        ipi.MDP.from_pairs(**first.to_pairs()),
        ipi.MDP.from_function(2, 2, lambda s, a: (P[s, a], [0, 1]), PAY.item),
        ipi.MDP.from_post_decision(after, P.reshape(4, 2), PAY),
        ipi.MDP.from_reachable([0], lambda s: [0, 1], lambda s, a: (P[s, a], [0, 1]), PAY.item),
        *map(ipi.load, ("m.npz", "m.umb", "m.csv")),
    ):
        assert mdp.discount is None and "no discount" in repr(mdp)
        average = ipi.solve(mdp, criterion="average")
        assert average.gain[0] == pytest.approx(ipi.stationary_distribution(mdp, average) @ [3, 2.5])
        assert ipi.solve(mdp, target=[1]).value[0] == 3.5 and ipi.solve(mdp, horizon=2).value[1] == 5.5
        assert_close(ipi.solve(mdp.with_discount(0.9)).value, optimal_value(P, PAY, 0.9))
        for use in (ipi.bellman, ipi.q_values, ipi.error_bounds, ipi.evaluate_policy, ipi.analysis.analyze):
            with pytest.raises(ipi.ModelError, match="discount factor is missing"):
                use(mdp, [0, 0])
        with pytest.raises(ipi.ModelError, match="discount factor is missing"):
            ipi.solve(mdp)


def test_a_probability_needs_no_choice_of_rewards(command):
    Path("m.drn").write_text(TEXTS["m.drn"]), Path("bare.tra").write_text(TEXTS["m.tra"])
    ipi.load("m.drn").save("m.npz")
    for name, message in (("m.drn", "2 reward structures"), ("m.npz", "2 reward structures"), ("bare.tra", "-costs")):
        mdp = ipi.load(name)
        solution = ipi.solve(mdp, criterion="min_reach", target=[1], horizon=1)
        assert solution.value.tolist() == [0.75, 1]
        assert np.isnan(ipi.simulate(mdp, solution, start=0, steps=1).payoffs).all()
        assert ipi.solve(mdp.with_costs([1, 1]), horizon=2).value.tolist() == [2, 2]
        for use in (lambda m: ipi.solve(m, target=[1]), lambda m: m.save("m.csv")):
            with pytest.raises(ipi.FormatError, match=message):
                use(mdp)
        assert message in command(f"-transitions {name} -target 1", 2).stderr
        command(f"-transitions {name} -criterion max_reach -target 1")


def test_a_label_called_ended_is_the_users_own():
    Path("m.tra").write_text("2 2 2\n0 0 1 1\n1 0 1 0.5\n"), Path("m.lab").write_text('0="ended"\n1: 0\n')
    mdp = ipi.load("m.tra", discount=1, substochastic=True)
    mdp.save("m.npz"), mdp.save("m.umb")
    for model in (mdp, ipi.load("m.npz"), ipi.load("m.umb")):
        assert {name: model.state_sets[name].tolist() for name in ("ended", "ended_")} == {"ended": [1], "ended_": [2]}
        assert_close(ipi.solve(model.with_costs(lambda s, a: 1)).value, [3, 2, 0])


def test_files_of_version_3_open():
    mdp, solution = ipi.load(DATA / "model-v3.npz"), ipi.load_solution(DATA / "solution-v3.npz")
    assert mdp.discount is None and mdp.action_labels == solution.action_labels == (0.5, 2.0)
    again = ipi.solve(mdp, criterion="max_reach", target="ended", avoid=solution.avoid)
    assert_close(again.value, solution.value)
    assert_close(ipi.solve(mdp.with_costs(lambda s, a: 1), horizon=1).value, [1, 1, 0])
