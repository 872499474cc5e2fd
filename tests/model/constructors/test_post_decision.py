"""Post-decision models, each against its expanded twin."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from compact_models import compact
from ipi_petsc.analysis import analyze
from ipi_petsc.mdp import model_of
from reference import METHODS, assert_close, changed, make, optimal_value


def test_the_arrays_of_pairs_grow_when_memory_is_short(monkeypatch):
    monkeypatch.setattr("ipi_petsc.model.assembly.materialise.memory_bytes", lambda: 1000)
    mdp = ipi.MDP.from_post_decision(lambda s, a: a, sp.eye(700), lambda s, a: (s - a) ** 2 + 1.0, 0.5, n_actions=700)
    assert mdp.count()[0] == 490_000 and ipi.solve(mdp).policy.tolist() == list(range(700))


def check_twins(seed, methods=METHODS):
    after, rows, costs = compact(seed)
    shared, twin = ipi.MDP.from_post_decision(after, rows, costs, 0.9), make(rows[after], costs)
    expected = optimal_value(rows[after], costs, 0.9)
    for settings in methods:
        assert_close(ipi.solve(shared, **settings).value, expected, 1e-7)
    for question in (
        {"horizon": 5},
        {"target": [2]},
        {"criterion": "max_reach", "target": [1, 5]},
        {"criterion": "min_reach", "target": [1, 5]},
        {"criterion": "average"},
    ):
        ours, theirs = (ipi.solve(model.with_discount(1), **question) for model in (shared, twin))
        part = "value" if ours.gain is None else "gain"
        np.testing.assert_allclose(getattr(ours, part), getattr(theirs, part), 1e-7)
    assert_close(ipi.bellman(shared, expected + 1), expected + 0.9)
    assert (ipi.error_bounds(shared, expected + 1e-3) >= 0.999e-3).all()

    ending = ipi.MDP.from_post_decision(after, rows / 2, costs, 1, substochastic=True)
    assert_close(ipi.solve(ending).value, [*optimal_value(rows[after], costs, 0.5), 0])
    for names in (["m.npz"], ["m.csv"], ["m.umb"], ["P.bin", "g.bin"]):
        shared.save(*names)
        assert_close(ipi.solve(ipi.load(*names, discount=0.9)).value, expected)
    assert model_of(ipi.load("m.npz")).fingerprint() == model_of(shared).fingerprint() != model_of(ending).fingerprint()
    assert model_of(ipi.MDP.from_pairs(**shared.to_pairs())).fingerprint() == model_of(twin).fingerprint()


@pytest.mark.parametrize("seed", range(12))
def test_post_decision_models_equal_their_expanded_twins(seed):
    check_twins(seed, METHODS if seed < 2 else [{}])
    after, rows, costs = compact(seed, n=4)
    ours, theirs = analyze(ipi.MDP.from_post_decision(after, rows, costs, 0.9)), analyze(make(rows[after], costs))
    assert (ours.classification, ours.classes) == (theirs.classification, theirs.classes)


def test_functions_arrays_and_broadcasts_give_one_model():
    after, rows, costs = compact(0)
    expected = model_of(ipi.MDP.from_post_decision(after, rows, costs, 0.9)).fingerprint()
    junk = np.where(costs < np.inf, after, np.nan)
    for given, payoffs in (
        (lambda s, a: junk[s, a], costs),
        (junk, lambda s, a: costs[s, a]),
        (np.where(costs < np.inf, after, -1).astype(np.int8), pd.DataFrame(costs).iloc[::-1]),
        (lambda s, a: after[s, a], lambda s, a: costs[s, a]),
    ):
        assert (
            model_of(ipi.MDP.from_post_decision(given, sp.coo_matrix(rows), payoffs, 0.9, n_actions=4)).fingerprint()
            == expected
        )
    by_action = ipi.MDP.from_post_decision([[0, 2]], rows, rewards=costs[:, 0], discount=0.5)
    assert_close(ipi.solve(by_action).value, -optimal_value(rows[[[0, 2]] * 9], -costs[:, [0, 0]], 0.5))


@pytest.mark.parametrize(
    "use",
    [
        ipi.solve,
        lambda mdp: ipi.solve(mdp, "opi"),
        lambda mdp: ipi.solve(mdp, criterion="average"),
        lambda mdp: ipi.solve(mdp.with_discount(1), target=[0]),
        lambda mdp: ipi.solve(mdp, criterion="min_reach", target=[0]),
        lambda mdp: ipi.solve(mdp, horizon=3).to_frame(runner_up=True, mdp=mdp),
        lambda mdp: analyze(mdp, dense_limit=0),
        lambda mdp: (mdp.save("m.npz"), ipi.load("m.npz")),
    ],
)
def test_nothing_expands_shared_rows(use):
    rng, n = np.random.default_rng(0), 300
    arrays = rng.integers(n, size=(n, n)), rng.dirichlet(np.ones(n), n), rng.random((n, n)) + 1
    use(ipi.MDP.from_post_decision(*arrays, 0.9))  # imports and compiles
    tracemalloc.start()
    use(ipi.MDP.from_post_decision(*arrays, 0.9))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * n**3 / 10


AFTER, ROWS, COSTS = np.array([[0, 1], [1, 2]]), np.array([[1, 0], [0.5, 0.5], [0, 1]]), np.ones((2, 2))


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        (
            (changed(AFTER, (1, 0), 3), ROWS, COSTS),
            {},
            "state 1, action 0: after is 3, out of range: P has rows 0 to 2",
        ),
        ((changed(AFTER, (0, 1), -1), ROWS, COSTS), {}, "state 0, action 1: after is -1"),
        (
            (lambda s, a: 2 * s + a, ROWS, COSTS),
            {"state_space": {"x": [5, 6]}},
            r"state 1 \(x=6\), action 1: after is 3",
        ),
        ((changed(AFTER, (0, 1), 0.5), ROWS, COSTS), {}, "after must be whole numbers"),
        (
            (AFTER, changed(ROWS, (2, 0), 0.5), COSTS),
            {},
            "state 1, action 1: in row 2 of P, the probabilities sum to 1.5",
        ),
        ((AFTER, changed(ROWS, (1, 0), -1.0), COSTS), {}, "state 1, action 0: in row 1 of P, .* negative"),
        ((AFTER, ROWS, changed(COSTS, (1, 1), np.nan)), {}, "state 1, action 1: the cost is NaN"),
        ((AFTER, ROWS.T, COSTS), {}, r"after has shape \(2, 2\), but the model has 3 states"),
        ((lambda s, a: s, ROWS, lambda s, a: a), {}, "give n_actions"),
        ((AFTER, ROWS, lambda s, a: s[7]), {}, "states 0 to 1: a callback raised IndexError"),
        (
            (AFTER, ROWS, COSTS),
            {"state_space": {"x": 2, "y": 3}},
            r"x \(2\) x y \(3\), make 6 states, but the model has 2",
        ),
        ((AFTER, ROWS, COSTS), {"state_space": {"x": [1, 1]}}, "the axis 'x' has the point 1 more than once"),
        ((AFTER, ROWS, COSTS), {"state_space": {"x": [1, "a"]}}, "the axis 'x' must be"),
        ((AFTER, ROWS, COSTS), {"state_space": {"x": {1, 2}}}, "the axis 'x' must be"),
        ((AFTER, ROWS, COSTS), {"state_space": {"value": 2}}, "cannot be called 'value'"),
        ((AFTER, ROWS, COSTS), {"state_space": [2]}, "must be a dict"),
        ((lambda s, a: a, ROWS, COSTS), {"coordinates": True}, "needs a state_space"),
    ],
)
def test_bad_compact_models(arguments, keywords, message):
    with pytest.raises(ipi.ModelError, match=message):
        ipi.MDP.from_post_decision(*arguments, 0.9, **keywords)
