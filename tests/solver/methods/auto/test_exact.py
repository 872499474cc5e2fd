import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc import gallery
from ipi_petsc.kernels.elimination import SOLVED, TOO_COSTLY, Limits, search_space
from ipi_petsc.mdp import model_of
from ipi_petsc.solver.linear.ordering import nested_dissection
from reference import assert_close
from slow_questions import admission, reservoir


def test_a_small_model_takes_exact_steps_and_still_obeys_callbacks_and_limits():
    mdp = gallery.replacement(1, 175, discount=0.9999)
    solution, exact = ipi.solve(mdp), ipi.solve(mdp, "pi")
    assert {step.solver for step in solution.history} == {"exact"} and solution.iterations <= exact.iterations + 2
    assert_close(solution.value, exact.value)
    for limit, status in (({"callback": lambda step: True}, "callback"), ({"time_limit": 1e-9}, "time_limit")):
        with pytest.warns(ipi.ConvergenceWarning):
            assert ipi.solve(mdp, **limit).status == status


def test_a_long_queue_is_eliminated_from_the_first_step():
    mdp = admission(50_000)[0].with_discount(0.9999)
    solution = ipi.solve(mdp)
    assert {step.solver for step in solution.history} == {"exact"}
    assert_close(solution.value, ipi.solve(mdp, "pi").value)


@pytest.mark.slow
@pytest.mark.parametrize("fits", [True, False])
def test_exact_steps_take_over_from_a_ksp_that_drags_if_they_fit(fits, monkeypatch):
    if not fits:
        monkeypatch.setattr("ipi_petsc.solver.methods.auto.exact.memory_bytes", lambda: 1e6)
    mdp = reservoir(3000, 1 - 1e-7)
    solution = ipi.solve(mdp)
    solvers = [step.solver for step in solution.history]
    assert solvers[0] != "exact" and (solvers[-1] == "exact") == fits
    assert_close(solution.value, ipi.solve(mdp, "pi").value, 1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_every_order_gives_the_dense_solution_or_gives_up(seed):
    rng, n = np.random.default_rng(seed), 700
    targets = (np.arange(n)[:, None] + rng.integers(-40, 30, (n, 3))).clip(0, n - 1)
    chain = np.zeros((n, n))
    np.add.at(chain, (np.arange(n)[:, None], targets), rng.dirichlet([0.3] * 3, n))
    b, x = rng.random(n), np.empty(n)
    rows = model_of(ipi.MDP([chain], b)).pairs.rows_of(np.arange(n)).written_out()
    for order in (None, rng.permutation(n), nested_dissection(rows.as_sparse(n))):
        order = None if order is None else order.astype(np.int32)
        status, _ = rows.eliminate(0.999, b, x, search_space(n, n * n), Limits(n + 1, 1e9), order)
        assert status == SOLVED
        assert_close(x, np.linalg.solve(np.eye(n) - 0.999 * chain, b), 1e-10)
        assert rows.eliminate(0.999, b, x, search_space(n, n), Limits(n + 1, 1.0), order)[0] in (SOLVED, TOO_COSTLY)
        assert_close(x, np.linalg.solve(np.eye(n) - 0.999 * chain, b), 1e-10)
