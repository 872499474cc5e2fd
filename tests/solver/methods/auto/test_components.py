import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from families import chain_of_blocks
from ipi_petsc.graph import decomposition
from reference import assert_close, optimal_value_by_lu


@pytest.mark.parametrize("sizes", [[1] * 1500, [1, 2, 7, 30] * 50, [3000, 1, 1, 3000, 5, 2000]])
def test_components_are_solved_in_turn(sizes):
    mdp = chain_of_blocks(sizes, 0)
    solution = ipi.solve(mdp)
    assert solution.history[0].solver == "components" and solution.iterations <= 2
    assert_close(solution.value, ipi.solve(mdp, "ipi").value)
    assert "components" not in {step.solver for step in ipi.solve(mdp, "auto", reuse_pc=True).history}


def test_a_component_that_is_most_of_the_model_goes_to_petsc_alone():
    mdp = chain_of_blocks([1] * 200 + [1200] + [3] * 100, 1)
    solution = ipi.solve(mdp)
    assert solution.history[0].note.endswith(" 1 of them on PETSc")
    assert_close(solution.value, optimal_value_by_lu(mdp))


@pytest.mark.parametrize("sizes", [[1, 2, 7, 30] * 50, [1, 1, 700, 5, 600]])
@pytest.mark.parametrize("discount", [1, 1 - 1e-9])
def test_one_search_serves_the_solve_the_finer_digits_and_the_proof(monkeypatch, sizes, discount):
    searches, search = [], decomposition.small_components
    monkeypatch.setattr(decomposition, "small_components", lambda *given: searches.append(1) or search(*given))
    mdp = chain_of_blocks(sizes, 3).with_discount(discount)
    solution = ipi.solve(mdp, target=[0])
    assert solution.converged and len(searches) == 1 and solution.history[0].solver == "components"
    states, actions, matrix, costs = mdp.to_pairs()
    ended = ipi.MDP.from_pairs(states, actions, matrix, costs * (states > 0), min(discount, 1 - 1e-14))
    assert_close(solution.value, optimal_value_by_lu(ended))


@pytest.mark.parametrize("retry", [0.01, 0.98])
@pytest.mark.parametrize("criterion", ["max_reach", "min_reach"])
def test_one_large_component_is_swept_if_it_is_seldom_gone_round(retry, criterion):
    """A binary tree, whose leaves start again, succeed with a tiny chance, or fail."""
    n, rng = 2**15 - 1, np.random.default_rng(0)
    inner, leaves = np.arange(n // 2), np.arange(n // 2, n)
    success, left = 1e-9 * rng.random(len(leaves)), rng.random((2, len(inner)))
    rows = np.r_[inner, inner, leaves, leaves, leaves, n, n + 1]
    columns = np.r_[2 * inner + 1, 2 * inner + 2, 0 * leaves, 0 * leaves + n, 0 * leaves + n + 1, n, n + 1]
    ends = np.r_[np.full(len(leaves), retry), success, 1 - retry - success, 1, 1]
    mdp = ipi.MDP([sp.csr_matrix((np.r_[p, 1 - p, ends], (rows, columns))) for p in left], np.zeros(n + 2))
    solution = ipi.solve(mdp, criterion=criterion, target=[n])
    assert (solution.history[0].solver == "components") == (retry < 0.5)
    best, chances = np.max if criterion == "max_reach" else np.min, np.r_[np.zeros(len(inner)), success]
    for state in inner[::-1]:
        chances[state] = best(left[:, state] * chances[2 * state + 1] + (1 - left[:, state]) * chances[2 * state + 2])
    assert solution.value[:n] == pytest.approx(chances + retry * chances[0] / (1 - retry), rel=1e-9, abs=0)
