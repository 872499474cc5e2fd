"""A named method runs as printed, and any help that it then gets is on record."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from ipi_petsc import gallery

MAZE = {"ksp_type": "sd", "target": [399], "atol": 1e-7}


def maze():
    return gallery.grid(20).with_discount(1)


@pytest.mark.parametrize(("ksp_type", "discount"), [("sd", 0.9), ("richardson", 0.999)])
def test_a_slow_method_gets_no_help(ksp_type, discount):
    mdp = gallery.sis(100, window=30, discount=discount)
    solution, pure = (ipi.solve(mdp, ksp_type=ksp_type, atol=1e-7, sweeps=sweeps) for sweeps in (None, 0))
    assert solution.missed > 0 and solution.sweeps == 0 and solution.aid is None
    assert solution.iterations == pure.iterations and np.array_equal(solution.value, pure.value)


def test_a_rescue_follows_a_stall_and_says_where_the_method_stood():
    with pytest.warns(ipi.ConvergenceWarning, match="stalled"):
        pure = ipi.solve(maze(), sweeps=0, **MAZE)
    assert pure.sweeps == 0 and pure.aid is None
    solution = ipi.solve(maze(), **MAZE)
    assert solution.converged and solution.sweeps > 0 and "rescued from step" in solution.reason
    assert solution.aid["kind"] == "rescued" and solution.aid["step"] == pure.iterations
    assert solution.aid["residual"] == pytest.approx(pure.residual)
    own_steps = solution.history[: pure.iterations]
    assert [step.residual for step in own_steps] == [step.residual for step in pure.history]
    np.testing.assert_allclose(solution.value, ipi.solve(maze(), "pi", target=[399]).value, atol=1e-4)


def test_a_rescue_is_in_the_summary_the_stats_and_a_saved_solution(command):
    maze().save("maze.npz")
    output = command("-transitions maze.npz -target 399 -ksp_type sd -atol 1e-7 -quiet -file_solution s.npz").stdout
    assert "rescued from step" in output and "sweeps" in output
    assert ipi.load_solution("s.npz").stats()["aid"]["kind"] == "rescued"


def test_a_crawl_counts_as_a_stall():
    n = 1000
    line = ipi.MDP(sp.identity(n, format="csr")[np.maximum(np.arange(n) - 1, 0)], np.arange(n) == 1, 1)
    solution = ipi.solve(line, ksp_type="sd", target=[0], max_inner_iter=50)
    assert solution.aid["step"] > 1000 and solution.value == pytest.approx(np.minimum(np.arange(n), 1))


def test_a_ksp_that_gives_only_nan_is_said_to_have_done_nothing():
    Path("nothing.py").write_text("class KSP:\n def step(self, ksp, b, x):\n  x.set(float('nan'))\n")
    settings = {"ksp_type": "python", "petsc_options": {"ksp_python_type": "nothing.py:KSP"}}
    solution = ipi.solve(gallery.forest(), **settings)
    assert "the KSP did nothing" in solution.aid["cause"] and solution.sweeps == solution.iterations
    with pytest.warns(ipi.ConvergenceWarning, match="stalled"):
        assert not ipi.solve(gallery.forest(), sweeps=0, **settings).value.any()


def test_the_last_steps_under_rtol_are_on_record():
    """A chain that mixes fast, and a slow ring that is worth 1e-30 of it."""
    rng, n = np.random.default_rng(0), 200
    chain = ipi.policy_chain(gallery.garnet(n, 1, 5), np.zeros(n, int))[0]
    ring = sp.identity(n, format="csr")[(np.arange(n) + 1) % n]
    mdp = ipi.MDP(sp.block_diag([chain, ring]), np.r_[rng.random(n), 1e-30 * rng.random(n)], 0.9)
    solution = ipi.solve(mdp, ksp_type="gmres", sweeps=0)
    assert solution.aid["kind"] == "refined" and solution.aid["residual"] < 1e-12 and solution.sweeps == 0
    np.testing.assert_allclose(solution.value, ipi.solve(mdp, "vi").value, rtol=1e-8)
    assert ipi.solve(mdp).aid is None
