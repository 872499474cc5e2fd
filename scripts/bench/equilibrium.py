"""Aiyagari's equilibrium, which is a loop of solves and stationary distributions, against a compiled loop by hand."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import ipi_petsc as ipi
from bench.adjustment import tauchen
from bench.race import ERROR
from bench.timing import print_row, side_by_side

_DISCOUNT, _CAPITAL_SHARE, _DEPRECIATION = 0.96, 0.36, 0.08
_BISECTIONS = 12
_HOWARD_STEPS = 50


class Economy(NamedTuple):
    grid: np.ndarray
    labour: np.ndarray
    chain: np.ndarray


# From an economy, an interest rate, a wage and the last value, to the new value and the stationary distribution.
Households = Callable[[Economy, float, float, Any], tuple[Any, np.ndarray]]


def _interest_rate(economy: Economy, households: Households) -> float:
    """At which the households save as much as the firms want."""
    low, high, value = 0.0, 1 / _DISCOUNT - 1, None
    for _ in range(_BISECTIONS):
        rate = (low + high) / 2
        capital_for_each = (_CAPITAL_SHARE / (rate + _DEPRECIATION)) ** (1 / (1 - _CAPITAL_SHARE))
        value, shares = households(economy, rate, (1 - _CAPITAL_SHARE) * capital_for_each**_CAPITAL_SHARE, value)
        shares = shares.reshape(len(economy.grid), -1)
        saves_too_much = economy.grid @ shares.sum(axis=1) > capital_for_each * (shares.sum(axis=0) @ economy.labour)
        low, high = (low, rate) if saves_too_much else (rate, high)
    return rate


def _by_ipi(economy: Economy, rate: float, wage: float, value: Any, **form: Any) -> tuple[Any, np.ndarray]:
    grid, labour, chain = economy

    def utility(state: Any, saved: np.ndarray, _: Any) -> np.ndarray:
        spent = (1 + rate) * state.wealth + wage * labour[state.job] - saved
        return np.where(spent > 0, np.log(np.maximum(spent, 1e-300)), -np.inf)

    mdp = ipi.MDP.from_shocks(
        lambda state, saved, job: (saved, job),
        {"job": (range(len(labour)), lambda state, saved: chain[state.job])},
        rewards=utility,
        discount=_DISCOUNT,
        state_space={"wealth": grid, "job": len(labour)},
        action_space={"saved": grid},
        **form,
    )
    solution = ipi.solve(mdp, initial_value=value, atol=ERROR * (1 - _DISCOUNT))
    return solution.value, ipi.stationary_distribution(mdp, solution)


@numba.njit
def _howard(grid: np.ndarray, cash: np.ndarray, chain: np.ndarray, value: np.ndarray, climbs: bool) -> np.ndarray:
    """It changes ``value``. A search starts at the last state's choice and, if it ``climbs``, ends at a peak."""
    policy, paid = np.zeros(value.shape, np.int64), np.zeros(value.shape)
    while True:
        expected, residual = _DISCOUNT * value @ chain.T, 0.0
        for job in range(len(chain)):
            choice = 0
            for level in range(len(grid)):
                best = -np.inf
                for saved in range(choice, len(grid)):
                    if grid[saved] >= cash[level, job]:
                        break
                    q = np.log(cash[level, job] - grid[saved]) + expected[saved, job]
                    if q > best:
                        best, choice = q, saved
                    elif climbs:
                        break
                residual = max(residual, abs(best - value[level, job]))
                value[level, job], policy[level, job], paid[level, job] = best, choice, best - expected[choice, job]
        if residual <= ERROR * (1 - _DISCOUNT):
            return policy
        for _ in range(_HOWARD_STEPS):
            expected = _DISCOUNT * value @ chain.T
            for level in range(len(grid)):
                for job in range(len(chain)):
                    value[level, job] = paid[level, job] + expected[policy[level, job], job]


def _by_hand(economy: Economy, rate: float, wage: float, value: Any, climbs: bool) -> tuple[Any, np.ndarray]:
    grid, labour, chain = economy
    cash = (1 + rate) * grid[:, None] + wage * labour
    value = np.zeros(cash.shape) if value is None else value
    policy = _howard(grid, cash, chain, value, climbs)
    n, jobs = cash.size, len(labour)
    columns = (jobs * policy[:, :, None] + np.arange(jobs)).ravel()
    moves = sp.csr_matrix((np.tile(chain.ravel(), len(grid)), columns, jobs * np.arange(n + 1)), (n, n))
    balance = (sp.identity(n) - moves).T.tocsc()
    shares = np.append(1.0, spsolve(balance[1:, 1:], -balance[1:, 0].toarray()))  # relative to the poorest state's
    return value, shares / shares.sum()


def equilibrium(scale: float) -> None:
    log_labour, chain = tauchen(7, 0.9, 0.2)
    economy = Economy(np.linspace(0, 60, max(round(1000 * scale), 60)), np.exp(log_labour), chain)
    entrants = {
        "Numba, which climbs from the last choice to a peak": partial(_by_hand, climbs=True),
        "Numba, which tries all from the last choice": partial(_by_hand, climbs=False),
        "ipi_petsc, `store=False, monotone`": partial(_by_ipi, store=False, monotone="wealth"),
        "ipi_petsc, `monotone`": partial(_by_ipi, monotone="wealth"),
        "ipi_petsc, with neither": _by_ipi,
    }
    runs = [partial(_interest_rate, economy, households) for households in entrants.values()]
    rates = [run() for run in runs]
    np.testing.assert_allclose(rates[2:], rates[1], atol=1e-4)
    print_row(f"{len(economy.grid):,} × 7, {_BISECTIONS} interest rates", "seconds", "the last rate", is_header=True)
    for name, seconds, rate in zip(entrants, side_by_side(*runs, repeats=3), rates, strict=True):
        print_row(name, f"{seconds:.2f}", f"{rate:.5f}")
