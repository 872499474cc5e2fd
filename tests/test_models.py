"""Models from Python: every form gives the same answer, or an error that names the cause."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from ipi_petsc.model.validation import _check_index_width
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.petsc import largest_index
from reference import assert_close, optimal_value, random_model

P, G = random_model(0, n=6, m=3)
FLAT = P.reshape(18, 6)
VALUE = optimal_value(P, G, 0.9)


def value_of(mdp):
    return ipi.solve(mdp).value


def with_repeats_unsorted():
    rows, columns = np.nonzero(FLAT)
    return sp.coo_matrix(
        (np.tile(FLAT[rows, columns] / 2, 2)[::-1], (np.tile(rows, 2)[::-1], np.tile(columns, 2)[::-1]))
    )


def as_objects(items):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array


FORMS = {
    "flat": FLAT,
    "fortran": np.asfortranarray(FLAT),
    "big-endian": FLAT.astype(">f8"),
    "long double": FLAT.astype(np.longdouble),
    "strided": np.repeat(FLAT, 2, axis=1)[:, ::2],
    "nested lists": P.tolist(),
    "SAS": P,
    "ASS": P.transpose(1, 0, 2),
    "SSA": P.transpose(0, 2, 1),
    "list of dense": list(P.transpose(1, 0, 2)),
    "list by state": list(P),
    "tuple of sparse": tuple(sp.csc_matrix(P[:, a]) for a in range(3)),
    "object array": as_objects([sp.csr_matrix(P[:, a]) for a in range(3)]),
    "repeats": with_repeats_unsorted(),
    **{form: sp.csr_array(FLAT).asformat(form) for form in ("csr", "csc", "coo", "lil", "dok", "bsr", "dia")},
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_transitions(form):
    given, costs = copy.deepcopy(FORMS[form]) if form != "strided" else FORMS[form], G.copy()
    before = pickle.dumps((given, costs))
    mdp = ipi.MDP(given, costs=costs, discount=0.9)
    assert_close(value_of(mdp), VALUE)
    assert pickle.dumps((given, costs)) == before


def test_the_model_keeps_its_own_copy():
    matrix, costs = sp.csr_matrix(FLAT), G.copy()
    mdp = ipi.MDP(matrix, costs=costs, discount=0.9)
    matrix.data[:], matrix.indices[:], costs[:] = 7, 0, 7
    assert_close(value_of(mdp), VALUE)


@pytest.mark.parametrize("dtype", [bool, np.uint8, int, np.float16])
def test_deterministic_transitions_of_any_dtype(dtype):
    moves = np.eye(6)[P.argmax(axis=2)]
    costs = np.arange(18, dtype=np.uint8).reshape(6, 3)
    assert_close(
        value_of(ipi.MDP(moves.astype(dtype), rewards=costs, discount=0.9)), -optimal_value(moves, -1.0 * costs, 0.9)
    )


def test_rounded_rows_are_renormalised():
    for rounded in (P.astype(np.float32), P.round(6)):
        exact = rounded / rounded.sum(axis=2, keepdims=True, dtype=float)
        assert_close(value_of(ipi.MDP(rounded, costs=G, discount=0.9999)), optimal_value(exact, G, 0.9999))
    assert_close(value_of(ipi.MDP(3 * P, costs=G, discount=0.9, normalize=True)), VALUE)


def test_a_cube_needs_its_action_axis():
    cube, costs = random_model(1, n=4, m=4)
    expected = optimal_value(cube, costs, 0.9)
    for ambiguous in (cube, cube.tolist()):
        with pytest.raises(ipi.ModelError, match="give action_axis"):
            ipi.MDP(ambiguous, costs=costs, discount=0.9)
    for axis in range(3):
        assert_close(
            value_of(ipi.MDP(np.moveaxis(cube, 1, axis), costs=costs, discount=0.9, action_axis=axis)), expected
        )
    assert_close(value_of(ipi.MDP([cube[:, a] for a in range(4)], costs=costs, discount=0.9)), expected)


def test_forms_of_the_costs():
    per_transition = np.random.default_rng(0).normal(size=P.shape)
    expected = optimal_value(P, (P * per_transition).sum(axis=2), 0.9)
    per_transition[P == 0] = np.nan  # never met
    sparse = np.nan_to_num(per_transition)
    for costs in (
        per_transition,
        per_transition.transpose(0, 2, 1),
        per_transition.reshape(18, 6),
        sp.coo_matrix(sparse.reshape(18, 6)),
        [sp.csr_matrix(sparse[:, a]) for a in range(3)],
    ):
        assert_close(value_of(ipi.MDP(FLAT, costs=costs, discount=0.9)), expected)
    for costs in (G.ravel(), G.tolist(), sp.csr_matrix(G), np.asfortranarray(G)):
        assert_close(value_of(ipi.MDP(P, costs=costs, discount=0.9)), VALUE)
    assert_close(value_of(ipi.MDP(P, costs=G[:, 0], discount=0.9)), optimal_value(P, G[:, [0, 0, 0]], 0.9))


def test_a_large_sparse_model_is_never_made_dense():
    n = 300_000
    stay, step = sp.identity(n, format="csr"), sp.eye(n, k=1) + sp.eye(n, k=1 - n)
    assert_close(value_of(ipi.MDP([stay, step], costs=[2 * stay, step], discount=0.5)), np.full(n, 2.0))


def test_unavailable_actions_may_have_any_row():
    rows, costs = P.copy(), G.copy()
    costs[0, 0] = costs[3, 1] = np.inf
    expected = optimal_value(P, costs, 0.9)
    rows[0, 0], rows[3, 1] = 0, np.nan
    assert_close(value_of(ipi.MDP(rows, costs=costs, discount=0.9)), expected)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


def out_of_range():
    matrix = sp.csr_matrix(FLAT)
    matrix.indices[-1] = 99
    return matrix


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"P": changed(P, np.s_[2:4, 1], P[2:4, 1] * 0.9)},
            r"state 2, action 1: .* sum to 0.9, .*\(2 of 18 rows.*normalize",
        ),
        ({"P": changed(P, (4, 2), 0)}, r"state 4, action 2: .*unavailable, set its cost to \+inf"),
        ({"P": changed(P, (4, 2), 0), "normalize": True}, "unavailable"),
        ({"P": changed(P, (1, 0, 5), -0.1)}, r"state 1, action 0: .* state 5 is negative"),
        ({"P": changed(P, (1, 0, 5), np.nan)}, "state 1, action 0: .* NaN"),
        ({"P": changed(P, (1, 0, 5), np.inf)}, "state 1, action 0: .* sum to inf"),
        ({"P": out_of_range()}, "row 17: the index 99 is out of range"),
        ({"P": FLAT[:17]}, r"shape \(17, 6\)"),
        ({"P": FLAT.T}, "transposing"),
        ({"P": np.ones((2, 3, 4))}, "not of the form"),
        ({"P": [[1, 0], [1]]}, "not a rectangular array"),
        ({"P": [np.eye(6), np.eye(5)]}, r"P\[1\] has shape"),
        ({"P": FLAT + 1j}, "complex"),
        ({"P": "model.csv"}, "must hold numbers"),
        ({"costs": G.T}, r"expected \(6, 3\).*transposing"),
        ({"costs": changed(G, (5, 1), np.nan)}, "state 5, action 1: the cost is NaN"),
        ({"costs": changed(G, (5, 1), -np.inf)}, "the cost is -inf"),
        ({"costs": changed(G, (5, 1), 1e308)}, "overflow"),
        ({"costs": changed(G, 3, np.inf), "state_labels": list("abcdef")}, "state 'd' has no available action"),
        ({"rewards": G}, "not both"),
        ({"discount": 1.01}, r"in \[0, 1\]"),
        ({"action_labels": ["a", "b"]}, "2 action labels for 3"),
        ({"action_labels": ["a", "b", "a"]}, "'a' is used 2 times"),
    ],
)
def test_bad_models(changes, message):
    with pytest.raises(ipi.ModelError, match=message):
        ipi.MDP(**{"P": P, "costs": G, "discount": 0.9} | changes)


def test_a_policy_matrix_too_large_for_petscs_indices_is_refused():
    """By the rows' lengths alone: such a model would take over 24 GiB."""
    if largest_index() > 2**31:
        pytest.skip("PETSc has 64-bit indices")
    _check_index_width(
        2, np.array([2**30, 2**30, 2**30, 5]), np.array([0, 3, 4]), Communicator()
    )  # no policy has them all
    with pytest.raises(ipi.ModelError, match="2,147,483,650 entries on one rank"):
        _check_index_width(2, np.array([2**30, 2**30]), np.array([0, 1, 2]), Communicator())


def test_from_pairs():
    listed = np.random.default_rng(0).permutation(np.delete(np.arange(18), [1, 9]))
    states, actions = np.divmod(listed, 3)
    mdp = ipi.MDP.from_pairs(states, actions, sp.csr_matrix(FLAT[listed]), rewards=-G.ravel()[listed], discount=0.9)
    assert_close(value_of(mdp), -optimal_value(P, changed(G, ([0, 3], [1, 0]), np.inf), 0.9))
    for states, actions, message in (
        ([0, 1, 0], [1, 0, 1], "state 0, action 1: duplicate pair, at positions 0 and 2"),
        ([0, 0, 0], [0, 1, 2], "state 1 has no available action"),
        ([0, 1, 2], [0, 0, 0], r"states\[2\] is 2, out of range"),
        ([0, 1, 0.5], [0, 0, 0], "whole numbers"),
    ):
        with pytest.raises(ipi.ModelError, match=message):
            ipi.MDP.from_pairs(states, actions, np.full((3, 2), 0.5), costs=[1, 2, 3], discount=0.9)


@pytest.mark.parametrize(
    ("transitions", "vectorized"),
    [
        (lambda s, a: (P[s, a], range(6)), False),
        (lambda s, a: [P[s, a].tolist(), list(range(6))], False),
        (lambda s, a: {t: p for t, p in enumerate(P[s, a]) if p}, False),
        (lambda s, a: (P[s, a], np.tile(np.arange(6), (len(s), 1))), True),
        (lambda s, a: sp.coo_matrix(P[s, a]), True),
    ],
)
def test_from_function(transitions, vectorized):
    costs = changed(G, (2, 1), np.inf)

    def only_available(s, a):
        assert np.isfinite(costs[s, a]).all()
        return transitions(s, a)

    mdp = ipi.MDP.from_function(6, 3, only_available, lambda s, a: costs[s, a], 0.9, vectorized=vectorized)
    assert_close(value_of(mdp), optimal_value(P, costs, 0.9))


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (lambda: ([0, 1], [0.5, 0.5]), "come second"),
        (lambda: [(0.5, 0), (0.5, 1)], "must return a tuple"),
        (lambda: ([1.0], [2**40]), "next state 1099511627776 is out of range"),
        (lambda: ([1.0], [-1]), "next state -1 is out of range"),
        (lambda: None, "must return"),
        (lambda: 1 / 0, "raised ZeroDivisionError"),
    ],
)
def test_bad_callbacks(returned, message):
    with pytest.raises(ipi.ModelError, match=f"state 3, action 1: .*{message}"):
        ipi.MDP.from_function(5, 2, lambda s, a: returned() if (s, a) == (3, 1) else {s: 1}, lambda s, a: 1, 0.9)


def test_gymnasium_episodes_end():
    names = sorted(name for name in gymnasium.registry if name.startswith(("CliffWalking-", "Taxi-")))
    cliff, taxi = gymnasium.make(names[0]), gymnasium.make(names[-1])
    solution = ipi.solve(ipi.MDP.from_gymnasium(cliff, discount=0.9))
    assert solution.value[36] == pytest.approx(-(1 - 0.9**13) / 0.1)  # thirteen steps along the edge

    solution = ipi.solve(ipi.MDP.from_gymnasium(taxi, discount=0.95))
    state, rewards, ended = taxi.reset(seed=1)[0], [], False
    promised = solution.value[state]
    while not ended:
        state, reward, ended, truncated, _ = taxi.step(int(solution.policy[state]))
        rewards.append(reward)
        assert not truncated
    assert promised == pytest.approx(np.polyval(rewards[::-1], 0.95))

    lake = ipi.solve(ipi.MDP.from_gymnasium(gymnasium.make("FrozenLake-v1"), discount=1 - 1e-7))
    assert lake.value[0] == pytest.approx(14 / 17, abs=1e-4)
    with pytest.raises(ipi.ModelError, match="toy-text"):
        ipi.MDP.from_gymnasium(gymnasium.make("CartPole-v1"), discount=0.9)
