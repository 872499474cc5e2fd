"""Models from arrays: every form gives the same answer, or an error that names the cause."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from reference import assert_close, changed, optimal_value, random_model
from small_model import FLAT, VALUE, G, P, value_of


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


def test_a_large_sparse_model_is_never_made_dense():
    n = 300_000
    stay, step = sp.identity(n, format="csr"), sp.eye(n, k=1) + sp.eye(n, k=1 - n)
    assert_close(value_of(ipi.MDP([stay, step], costs=[2 * stay, step], discount=0.5)), np.full(n, 2.0))


def test_from_pairs():
    listed = np.random.default_rng(0).permutation(np.delete(np.arange(18), [1, 9]))
    states, actions = np.divmod(listed, 3)
    mdp = ipi.MDP.from_pairs(states, actions, sp.csr_matrix(FLAT[listed]), rewards=-G.ravel()[listed], discount=0.9)
    assert_close(value_of(mdp), -optimal_value(P, changed(G, ([0, 3], [1, 0]), np.inf), 0.9))
    for states, actions, message in (
        ([0, 1, 0], [1, 0, 1], "state 0, action 1: duplicate pair, at positions 0 and 2"),
        ([0, 1, 2], [0, 0, 0], r"states\[2\] is 2, out of range"),
        ([0, 1, 0.5], [0, 0, 0], "whole numbers"),
    ):
        with pytest.raises(ipi.ModelError, match=message):
            ipi.MDP.from_pairs(states, actions, np.full((3, 2), 0.5), costs=[1, 2, 3], discount=0.9)
