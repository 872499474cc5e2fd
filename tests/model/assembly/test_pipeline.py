import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from ipi_petsc.model.checks.valid_rows import check_index_width
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.petsc import largest_index
from reference import assert_close, changed, optimal_value
from small_model import FLAT, VALUE, G, P, value_of


def test_rounded_rows_are_renormalised():
    for rounded in (P.astype(np.float32), P.round(6)):
        exact = rounded / rounded.sum(axis=2, keepdims=True, dtype=float)
        assert_close(value_of(ipi.MDP(rounded, costs=G, discount=0.9999)), optimal_value(exact, G, 0.9999))
    assert_close(value_of(ipi.MDP(3 * P, costs=G, discount=0.9, normalize=True)), VALUE)


def test_unavailable_actions_may_have_any_row():
    rows, costs = P.copy(), G.copy()
    costs[0, 0] = costs[3, 1] = np.inf
    expected = optimal_value(P, costs, 0.9)
    rows[0, 0], rows[3, 1] = 0, np.nan
    assert_close(value_of(ipi.MDP(rows, costs=costs, discount=0.9)), expected)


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
        ({"rewards": G}, "not both"),
        ({"discount": -0.01}, "a finite number of at least 0"),
        ({"costs": np.full_like(G, np.inf)}, "no state has an available action"),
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
    check_index_width(
        2, np.array([2**30, 2**30, 2**30, 5]), np.array([0, 3, 4]), Communicator()
    )  # no policy has them all
    with pytest.raises(ipi.ModelError, match="2,147,483,650 entries on one rank"):
        check_index_width(2, np.array([2**30, 2**30]), np.array([0, 1, 2]), Communicator())
