"""Stiff rates, against closed forms. The bound must be true, and small."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm
from scipy.stats import poisson

from ipi_petsc.solver.linear import transient as module
from ipi_petsc.solver.linear.transient import Equation, transient


def forward(jumps, start, times):
    jumps = sp.csr_matrix(jumps)
    equation = Equation(jumps, np.zeros(len(start)), is_transposed=True)
    return transient(equation, start, np.array(times, float), lambda: None)


@pytest.mark.parametrize(("fast", "most_error"), [(1e2, 1e-9), (1e6, 1e-9), (1e9, 1e-6)])
def test_a_fast_switch_beside_a_slow_count(fast, most_error):
    """They are independent: the switch flips both ways, and the count is Poisson's."""
    n, times = 2000, [0, 1e-7, 0.1, 3, 20]
    jumps = sp.kronsum(sp.csr_matrix([[0, fast], [fast, 0]]), sp.diags([np.full(n - 1, 4.0)], [1]))
    found = forward(jumps, np.eye(1, 2 * n)[0], times)
    exact = [np.kron(poisson.pmf(range(n), 4 * t), (1 + np.array([1, -1]) * np.exp(-2 * fast * t)) / 2) for t in times]
    assert found.method == ("uniformisation" if fast == 1e2 else "collocation")
    assert np.abs(found.vectors - exact).sum(axis=1).max() <= found.error_bound < most_error


def test_rare_failures_with_quick_repairs():
    """Few jumps are fast, so rounding adds next to nothing, however stiff the rates are."""
    failure, repair, times = 1e-6, 1e6, np.array([1e-6, 1, 1e7])
    found = forward([[0, failure], [repair, 0]], np.array([1.0, 0]), times)
    broken = failure / (failure + repair) * -np.expm1(-(failure + repair) * times)
    assert np.abs(found.vectors[:, 1] - broken).max() <= found.error_bound < 1e-10


@pytest.mark.parametrize("is_stiff", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_both_methods_in_both_directions(seed, is_stiff, monkeypatch):
    monkeypatch.setattr(module, "_QUICK", 0)
    monkeypatch.setattr(module, "_are_factors_cheaper", lambda equation, work: is_stiff)
    rng = np.random.default_rng(seed)
    jumps = 10.0 ** rng.uniform(-2, 2, (9, 9)) * (rng.random((9, 9)) < 0.3) * (1 - np.eye(9))
    start, b, leaving = rng.normal(size=9), rng.normal(size=9), jumps.sum(axis=1) + 0.1 * (seed % 2)
    for is_transposed in (False, True):
        equation = Equation(sp.csr_matrix(jumps), b, is_transposed, 0.1 * (seed % 2))
        found = transient(equation, start, np.array([0.3, 7]), lambda: None)
        augmented = np.block([[(jumps.T if is_transposed else jumps) - np.diag(leaving), b[:, None]], [np.zeros(10)]])
        exact = [(expm(time * augmented) @ np.append(start, 1))[:9] for time in (0.3, 7)]
        assert equation.norm(found.vectors - exact).max() <= found.error_bound < 1e-8
