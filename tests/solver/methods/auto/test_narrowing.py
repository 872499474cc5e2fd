import pytest

import ipi_petsc as ipi
from reference import assert_close
from slow_questions import cake


@pytest.mark.parametrize("discount", [0.999, 0.9999])
@pytest.mark.parametrize(
    "keywords", [{}, {"store": False}, {"monotone": "cake"}, {"store": False, "monotone": "cake"}], ids=str
)
def test_a_cake_is_not_eaten_a_slice_in_each_step(discount, keywords):
    mdp, value = cake(1200, discount, **keywords)
    solution = ipi.solve(mdp)
    assert solution.iterations <= 40 and any("actions within" in step.note for step in solution.history)
    assert_close(solution.value, value)


def test_a_narrowed_model_that_would_not_fit_is_not_made(monkeypatch):
    monkeypatch.setattr("ipi_petsc.solver.methods.auto.narrowing.memory_bytes", lambda: 1e5)
    mdp, value = cake(200, 0.9999)
    solution = ipi.solve(mdp)
    assert not any("actions within" in step.note for step in solution.history)
    assert_close(solution.value, value)
