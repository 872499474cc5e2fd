import pytest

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
