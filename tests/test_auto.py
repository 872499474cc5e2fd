"""auto converges, to the right answer, on whatever it is given."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

import ipi_petsc as ipi
import reference
from commands import python
from ipi_petsc import gallery
from ipi_petsc.graph.components import components
from ipi_petsc.kernels.graph import sample_fill
from ipi_petsc.mdp import model_of
from ipi_petsc.runtime.petsc import petsc
from ipi_petsc.solver.methods.auto.ladder import Ladder, Shape
from reference import CHAINS, COSTS, DISCOUNTS, assert_close, hard_model, make


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 999), st.integers(1, 8), st.integers(1, 4), *map(st.sampled_from, (CHAINS, COSTS, DISCOUNTS)))
def test_error_bound_holds_against_exact_arithmetic(seed, n, m, chain, costs, discount):
    P, g = hard_model(seed, n, m, chain, costs)
    solution, exact = ipi.solve(make(P, g, discount)), reference.Exact(P, g, discount)
    assert exact.errors(solution.value).max() <= solution.error_bound
    exact.check(solution, 1e-9 + 1e-14 / (1 - discount))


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


def test_converges_though_every_inner_solve_is_cut_short():
    mdp = gallery.tandem(15, discount=0.97)
    solution = ipi.solve(mdp, max_inner_iter=1, sweeps=0, petsc_options={"ksp_monitor_cancel": None})
    assert_close(solution.value, reference.optimal_value(*reference.dense_form(mdp), 0.97))


@pytest.mark.parametrize("seed", [1614, 3011])
def test_careful_steps_end_a_cycle_of_rough_ones(seed):
    P, g = reference.spread_model(seed)
    reference.Exact(P, g, 1 - 1e-9).check(ipi.solve(make(P, g, 1 - 1e-9)))


def shuffled(mdp):
    pairs, new = model_of(mdp).own_pairs(), np.random.default_rng(0).permutation(mdp.n_states)
    pairs.columns = new[pairs.columns]
    return ipi.MDP.from_pairs(new[pairs.states], pairs.actions, pairs.matrix(mdp.n_states), pairs.payoffs, mdp.discount)


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: gallery.garnet(2000), "richardson+shift: it needs no set-up"),
        (lambda: gallery.tandem(120), "bcgs+ilu(5): max_iter"),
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


@pytest.mark.parametrize("levels", [1, 2, 4])
def test_fill_estimate_equals_petscs_factorisation(levels):
    PETSc, mdp = petsc(), gallery.tandem(20)
    matrix = sp.csr_matrix(2 * sp.identity(400) - ipi.policy_chain(mdp, np.full(400, 4))[0])
    matrix.sort_indices()
    starts, columns = (array.astype(PETSc.IntType) for array in (matrix.indptr, matrix.indices))
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOperators(PETSc.Mat().createAIJ(matrix.shape, csr=(starts, columns, matrix.data), comm=PETSc.COMM_SELF))
    pc.setType("ilu")
    pc.setFactorLevels(levels)
    pc.setUp()
    estimate = 400 * sample_fill(starts, columns, np.arange(400), levels, 10**9)
    assert estimate == pytest.approx(pc.getFactorMatrix().getInfo()["nz_used"])


def test_the_ladder_climbs_on_failure_and_descends_when_the_rung_below_was_cheaper():
    ladder = Ladder(Shape(1000, 5000, False), 1e5, lambda levels: 5000 * (1 + levels), "shift")
    names = [ladder.rung.name]
    while True:
        ladder.observe(10, 2.0, True)
        if not ladder.failed(False):
            break
        names.append(ladder.rung.name)
    assert names[:3] == ["richardson+shift", "gmres+shift", "bcgs+ilu(0)"] and len(names) > 3
    assert ladder.rung.entries <= 1e5 and ladder.is_at_top
    top = ladder.rung.levels
    ladder.observe(500, 1.0, True)
    assert ladder.succeeded() and ladder.rung.levels < top
    ladder.observe(1, 8.0, False)
    assert not ladder.succeeded()


@pytest.mark.parametrize("seed", range(5))
def test_components_agree_with_scipy_and_come_after_their_successors(seed):
    graph = sp.random(300, 300, 0.001 + 0.001 * seed, "csr", random_state=seed)
    labels, edges = components(graph.indptr, graph.indices).labels(), graph.tocoo()
    count, theirs = connected_components(graph, connection="strong")
    assert len(set(zip(labels, theirs, strict=True))) == count == labels.max() + 1
    assert (labels[edges.row] >= labels[edges.col]).all()


def chain_of_blocks(sizes, seed):
    """Random blocks, each of which may leak into those before it."""
    rng, n = np.random.default_rng(seed), sum(sizes)
    stops = np.repeat(np.cumsum(sizes), sizes)
    firsts, states = stops - np.repeat(sizes, sizes), np.repeat(np.arange(n), 2)
    inside = rng.integers(firsts[states, None], stops[states, None], (2 * n, 3))
    columns = np.column_stack([inside, rng.integers(stops[states])])
    P = sp.csr_matrix((rng.dirichlet(np.ones(4), 2 * n).ravel(), columns.ravel(), 4 * np.arange(2 * n + 1)), (2 * n, n))
    return ipi.MDP(P, costs=rng.random((n, 2)), discount=0.999)


@pytest.mark.parametrize("sizes", [[1] * 1500, [1, 2, 7, 30] * 50, [3000, 1, 1, 3000, 5, 2000]])
def test_components_are_solved_in_turn(sizes):
    mdp = chain_of_blocks(sizes, 0)
    solution = ipi.solve(mdp)
    assert solution.history[0].solver == "components" and solution.iterations <= 2
    assert_close(solution.value, ipi.solve(mdp, "ipi").value)
    assert "components" not in {step.solver for step in ipi.solve(mdp, "auto", reuse_pc=True).history}


def test_a_small_model_takes_exact_steps_and_still_obeys_callbacks_and_limits():
    mdp = gallery.replacement(1, 175, discount=0.9999)
    solution, exact = ipi.solve(mdp), ipi.solve(mdp, "pi")
    assert {step.solver for step in solution.history} == {"exact"} and solution.iterations <= exact.iterations + 2
    assert_close(solution.value, exact.value)
    for limit, status in (({"callback": lambda step: True}, "callback"), ({"time_limit": 1e-9}, "time_limit")):
        with pytest.warns(ipi.ConvergenceWarning):
            assert ipi.solve(mdp, **limit).status == status


def test_compiling_is_announced_and_not_timed(tmp_path):
    code = """
import time, ipi_petsc as ipi
mdp, began = ipi.MDP([[0.5, 0.5], [1, 0]], costs=[1, 2], discount=0.5), time.perf_counter()
solution = ipi.solve(mdp, "vi")
print(solution.seconds / (time.perf_counter() - began))"""
    result = python(code, env={"NUMBA_CACHE_DIR": str(tmp_path)})
    assert result.stderr.count("compiling") == 1 and float(result.stdout) < 0.5
