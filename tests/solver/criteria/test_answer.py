import itertools

import numpy as np
import pytest

import families
import ipi_petsc as ipi
from ipi_petsc.runtime import stopping
from long_processes import GRIDS, birth_death


def cycle_and_exit(there, back):
    return ipi.MDP(np.eye(3)[[1, 2, 0, 2, 2, 2]], [[there, 0], [back, 0], [0, 0]], 1)


CUT = {
    "gaining cycle": lambda: (cycle_and_exit(1, -2), {"target": [2]}),
    "losing cycle": lambda: (cycle_and_exit(2, -1), {}),
    "queue": lambda: (birth_death(1000, "cheap drift away")[0], {"target": [0], "method": "pi"}),
    "wells": lambda: (birth_death(1000, "wells")[0], {"target": [0]}),
    "plateau": lambda: (ipi.MDP(GRIDS["two holes"](24)[0], np.ones(576), 1), {"criterion": "max_reach", "target": 0}),
    "average": lambda: (birth_death(1000, "cubic costs")[0], {"criterion": "average"}),
    "classes": lambda: (ipi.MDP(families.ladder(200, 2), np.cos(np.arange(200.0)), 1), {"criterion": "average"}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ipi_petsc.ConvergenceWarning")
@pytest.mark.parametrize("name", CUT)
def test_a_solve_cut_short_anywhere_has_a_true_status_and_bound(name, monkeypatch):
    """The clock ticks once for each look at it, so that the limit falls at a known place."""
    (mdp, question), ticks = CUT[name](), itertools.count()
    monkeypatch.setattr(stopping, "now", lambda: next(ticks))
    whole = ipi.solve(mdp, **question)
    exact, looks = whole.value if whole.gain is None else whole.gain, next(ticks)
    limits = [{"time_limit": limit} for limit in np.unique(np.linspace(0, looks, 40).astype(int))]
    statuses = set()
    for limit in [*limits, *({"max_iter": steps} for steps in range(min(whole.iterations, 8)))]:
        solution = ipi.solve(mdp, **question, **limit)
        found = solution.value if whole.gain is None else solution.gain
        assert solution.status in ("converged", *limit), limit
        with np.errstate(invalid="ignore"):
            assert ((found == exact) | (np.abs(found - exact) <= solution.error_bound + whole.error_bound)).all(), limit
        if solution.converged:
            np.testing.assert_allclose(found, exact, 2e-7)
        statuses.add(solution.status)
    assert whole.converged and {"time_limit", "converged"} <= statuses
