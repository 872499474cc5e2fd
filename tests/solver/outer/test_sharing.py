import numpy as np
import pytest

import ipi_petsc as ipi
from families import shop_by_pairs
from ipi_petsc.solver.outer.iterate import Iterate
from reference import assert_close, optimal_value_by_lu


@pytest.fixture
def shared(monkeypatch):
    """The number of distinct rows, each time that a solve goes on with those alone."""
    counts, use = [], Iterate.use
    monkeypatch.setattr(Iterate, "use", lambda *given: counts.append(given[1].rows.matrix.n_rows) or use(*given))
    return counts


@pytest.mark.parametrize("discount", [0.99, 1 - 1e-9])
@pytest.mark.parametrize("settings", [{}, {"ksp_type": "gmres", "pc_type": "lu"}, {"method": "pi"}])
def test_the_answer_is_that_of_the_model_as_given(shared, settings, discount):
    mdp = shop_by_pairs(1000, discount)
    size, solution = mdp.nbytes, ipi.solve(mdp, checkpoint="c.npz", **settings)
    assert shared == [1000] and mdp.nbytes == size
    assert_close(solution.value, optimal_value_by_lu(mdp), 1e-8 if discount < 0.999 else 1e-6)
    assert_close(ipi.solve(mdp, resume="c.npz", skipping=False).value, solution.value)


@pytest.mark.parametrize(
    "question", [{"target": [0, 500]}, {"criterion": "average"}, {"horizon": 40, "avoid": [0], "target": [999]}]
)
def test_so_is_that_to_other_questions(shared, question):
    mdp = shop_by_pairs(1000)
    unshared = ipi.solve(mdp, skipping=False, **question)
    assert not shared
    np.testing.assert_allclose(ipi.solve(mdp, **question).value, unshared.value, rtol=1e-7, atol=1e-5)
    assert shared


def test_a_horizon_agrees_with_backward_induction(shared):
    mdp = shop_by_pairs(1000)
    pairs, value = mdp.to_pairs(), np.zeros(1000)
    for _ in range(40):
        q_values = pairs["costs"] + mdp.discount * (pairs["P"] @ value)
        value = np.minimum.reduceat(q_values, np.searchsorted(pairs["states"], np.arange(1000)))
    assert_close(ipi.solve(mdp, horizon=40).value, value, 1e-13)
    assert shared


def test_nothing_is_searched_where_skipping_reads_little_or_sweeps_are_asked_for(shared):
    mdp = shop_by_pairs(1000)
    ipi.solve(mdp, sweeps=2)
    assert ipi.solve(mdp.with_costs(lambda stock, order: stock / 1000 + 1e6 * order)).iterations > 0
    assert not shared
