import pytest

import ipi_petsc as ipi
from ipi_petsc import gallery
from reference import assert_close


def test_a_small_model_takes_exact_steps_and_still_obeys_callbacks_and_limits():
    mdp = gallery.replacement(1, 175, discount=0.9999)
    solution, exact = ipi.solve(mdp), ipi.solve(mdp, "pi")
    assert {step.solver for step in solution.history} == {"exact"} and solution.iterations <= exact.iterations + 2
    assert_close(solution.value, exact.value)
    for limit, status in (({"callback": lambda step: True}, "callback"), ({"time_limit": 1e-9}, "time_limit")):
        with pytest.warns(ipi.ConvergenceWarning):
            assert ipi.solve(mdp, **limit).status == status
