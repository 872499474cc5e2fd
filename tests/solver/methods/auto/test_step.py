"""auto converges, to the right answer, on whatever it is given."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

import ipi_petsc as ipi
import reference
from families import shuffled
from ipi_petsc import gallery
from reference import CHAINS, COSTS, DISCOUNTS, assert_close, hard_model, make


@pytest.mark.slow
@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 999), st.integers(1, 8), st.integers(1, 4), *map(st.sampled_from, (CHAINS, COSTS, DISCOUNTS)))
def test_error_bound_holds_against_exact_arithmetic(seed, n, m, chain, costs, discount):
    P, g = hard_model(seed, n, m, chain, costs)
    solution, exact = ipi.solve(make(P, g, discount)), reference.Exact(P, g, discount)
    assert exact.errors(solution.value).max() <= solution.error_bound
    exact.check(solution, 1e-9 + 1e-14 / (1 - discount))


@pytest.mark.slow
@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.parametrize("n", [60, 300])
def test_converges_on_larger_hard_models(chain, n):
    for costs, discount in itertools.product(COSTS, DISCOUNTS):
        P, g = hard_model(0, n, 3, chain, costs)
        solution = ipi.solve(make(P, g, discount))
        residual = np.abs(reference.bellman(P, g, discount, solution.value) - solution.value).max()
        assert residual <= (1e-10 * (1 - discount) + 1e-14) * np.abs(solution.value).max()


def test_ordinary_states_are_right_beside_unavoidable_penalties():
    P, g = hard_model(1, 90, 3, "reducible", "plain")
    expected = reference.optimal_value(P, g, 0.99)
    g[:3] = 1e20
    for method in ("auto", "ipi"):
        assert_close(ipi.solve(make(P, g, 0.99), method).value[3:], expected[3:])


def test_a_state_between_huge_values_of_both_signs():
    P, g = hard_model(3, 7, 2, "random", "plain")
    P[:2], g[0], g[1] = np.eye(7)[:2, None], 1e20 / 3, -1e20 / 3
    P[2] = [0.375, 0.375, 0.25, 0, 0, 0, 0]
    assert_close(ipi.solve(make(P, g)).value, np.array(reference.rational_value(P, g, 0.9), float))


def test_policy_does_not_depend_on_the_unit_of_cost():
    P, g = reference.random_model(0, n=50)
    plain = ipi.solve(make(P, g, 0.99))
    for factor in (1e-200, 1e-12, 1e12, 1e200):
        scaled = ipi.solve(make(P, factor * g, 0.99))
        assert np.array_equal(scaled.policy, plain.policy)
        assert_close(scaled.value / factor, plain.value)


def test_zero_costs_from_a_nonzero_start():
    P, g = reference.random_model(1)
    for method in ("auto", "ipi"):
        assert np.abs(ipi.solve(make(P, 0 * g), method, initial_value=np.arange(12)).value).max() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: gallery.garnet(2000), "richardson+shift: it needs no set-up"),
        (lambda: gallery.tandem(120), "fbcgs+ilut(0.03): its moves are short"),
        (lambda: shuffled(gallery.tandem(60)), "rcm order"),
        (lambda: shuffled(gallery.grid(60)), "flow order"),
    ],
)
def test_choices_are_explained_repeatable_and_meet_the_forcing_rule(build, expected):
    mdp = build()
    first, second = (ipi.solve(mdp, "auto", reuse_pc=True) for _ in range(2))  # so no step is exact
    assert expected in "; ".join(record.note for record in first.history)
    assert np.array_equal(first.value, second.value)
    assert all(record.inner_residual <= record.alpha * record.residual for record in first.history)
    chain, costs = ipi.policy_chain(mdp, first.policy)
    assert_close(first.value, spsolve(sp.csc_matrix(sp.identity(mdp.n_states) - mdp.discount * chain), costs))
