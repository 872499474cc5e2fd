"""Models in which a level is chosen on a grid while a shock moves by its own chain, against NumPy by hand."""

import inspect
import statistics
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab
from scipy.special import ndtr

import ipi_petsc as ipi
from bench.models import side
from bench.race import ERROR
from bench.timing import print_row, side_by_side

_NO_RTOL = {"rtol" if "rtol" in inspect.signature(bicgstab).parameters else "tol": 0.0}  # it was renamed in SciPy 1.12


class Problem(NamedTuple):
    grid: np.ndarray
    shocks: np.ndarray
    chain: np.ndarray
    reward: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # of (level, shock, next level)
    discount: float
    is_monotone: bool


def tauchen(n: int, persistence: float, deviation: float) -> tuple[np.ndarray, np.ndarray]:
    """An AR(1) process on three standard deviations either way."""
    points = 3 * deviation / np.sqrt(1 - persistence**2) * np.linspace(-1, 1, n)
    edges = np.concatenate([[-np.inf], (points[1:] + points[:-1]) / 2, [np.inf]])
    return points, np.diff(ndtr((edges - persistence * points[:, None]) / deviation), axis=1)


def investment(scale: float) -> Problem:
    def profit(output: np.ndarray, shock: np.ndarray, following: np.ndarray) -> np.ndarray:
        return (9 - output + shock) * output - 25 * (following - output) ** 2

    return Problem(np.linspace(0, 20, side(100, scale)), *tauchen(side(150, scale), 0.9, 1), profit, 1 / 1.01, True)


def savings(scale: float) -> Problem:
    def utility(wealth: np.ndarray, income: np.ndarray, following: np.ndarray) -> np.ndarray:
        consumption = 1.01 * wealth + income - following
        with np.errstate(divide="ignore"):
            return np.where(consumption > 0, -1 / consumption, -np.inf)

    log_income, chain = tauchen(side(100, scale), 0.9, 0.1)
    return Problem(np.linspace(0.01, 5, side(150, scale)), np.exp(log_income), chain, utility, 0.98, True)


def hiring(scale: float) -> Problem:
    """Any change of staff has a fixed cost, so the best level is not monotone in the present one."""

    def profit(staff: np.ndarray, productivity: np.ndarray, following: np.ndarray) -> np.ndarray:
        return 4 * productivity * np.sqrt(staff) - 0.5 * staff - 1.0 * (following != staff)

    shocks, chain = tauchen(side(100, scale), 0.9, 0.15)
    return Problem(np.linspace(0, 60, side(100, scale)), np.exp(shocks), chain, profit, 0.96, False)


def storage(scale: float) -> Problem:
    """A trader buys and sells at a fluctuating price, at a limited rate and with a loss that grows with it."""

    def income(stock: np.ndarray, price: np.ndarray, following: np.ndarray) -> np.ndarray:
        sold = stock - following
        return np.where(np.abs(sold) <= 3, price * (sold - 0.05 * sold**2) - 0.002 * stock, -np.inf)

    log_price, chain = tauchen(side(75, scale), 0.8, 0.2)
    return Problem(np.linspace(0, 10, side(200, scale)), np.exp(log_price), chain, income, 0.995, True)


PROBLEMS = {problem.__name__: problem for problem in (investment, savings, hiring, storage)}


def by_hand(problem: Problem) -> np.ndarray:
    """Policy iteration with the rewards tabulated once, and BiCGStab from the last value."""
    grid, shocks, chain, reward, discount, _ = problem
    rewards = reward(grid[:, None, None], shocks[:, None], grid)
    value, levels, policy = np.zeros(rewards.shape[:2]), np.arange(len(shocks)), None
    while True:
        improved = (rewards + discount * (value @ chain.T).T).argmax(axis=2)
        if np.array_equal(improved, policy):
            return value.ravel()
        policy, chosen = improved, (improved * len(shocks) + levels).ravel()

        def product(x: np.ndarray, chosen: np.ndarray = chosen) -> np.ndarray:
            return x - discount * (x.reshape(len(grid), -1) @ chain.T).ravel()[chosen]

        paid = np.take_along_axis(rewards, policy[:, :, None], 2).ravel()
        system = LinearOperator((value.size, value.size), product, dtype=float)
        # Its norm is the 2-norm, so this allows the same residual as ours has, in the mean over the states.
        atol = ERROR * (1 - discount) * np.sqrt(value.size)
        value = bicgstab(system, paid, value.ravel(), atol=atol, **_NO_RTOL)[0].reshape(value.shape)


def by_ipi(problem: Problem, **form: object) -> np.ndarray:
    grid, shocks, chain, reward, discount, _ = problem
    level_of, shock_of = np.repeat(grid, len(shocks)), np.tile(shocks, len(grid))
    place_of = np.tile(np.arange(len(shocks)), len(grid))
    mdp = ipi.MDP.from_post_decision(
        lambda state, choice: choice * len(shocks) + place_of[state],
        ipi.kron(len(grid), chain),
        rewards=lambda state, choice: reward(level_of[state], shock_of[state], grid[choice]),
        discount=discount,
        n_actions=len(grid),
        state_space={"level": grid, "shock": shocks},
        **form,
    )
    return ipi.solve(mdp, atol=ERROR * (1 - discount)).value


def by_ipi_from_tables(problem: Problem) -> np.ndarray:
    """The rewards are tabulated by broadcasting, as in the program by hand."""
    grid, shocks, chain, reward, discount, _ = problem
    rewards = reward(grid[:, None, None], shocks[:, None], grid).reshape(-1, len(grid))
    after = np.tile(np.arange(len(grid)) * len(shocks) + np.arange(len(shocks))[:, None], (len(grid), 1))
    mdp = ipi.MDP.from_post_decision(after, ipi.kron(len(grid), chain), rewards=rewards, discount=discount)
    return ipi.solve(mdp, atol=ERROR * (1 - discount)).value


def by_ipi_with_shocks(problem: Problem) -> np.ndarray:
    """As a user would first write it, with nothing factored."""
    grid, shocks, chain, reward, discount, _ = problem
    mdp = ipi.MDP.from_shocks(
        lambda state, chosen, following: (chosen, following),
        {"following": (range(len(shocks)), lambda state, chosen: chain[state.shock])},
        rewards=lambda state, chosen, _: reward(state.level, shocks[state.shock], chosen),
        discount=discount,
        state_space={"level": grid, "shock": len(shocks)},
        action_space={"chosen": grid},
    )
    return ipi.solve(mdp, atol=ERROR * (1 - discount)).value


def adjustment(scale: float) -> None:
    """All run from the grids and the reward function to the answer. The promise is made wherever it is true."""
    forms = "with shocks", "from tables", "from functions", "store=False, monotone"
    print_row("model", "states × actions", "NumPy, s", *(f"ratio {form}" for form in forms), is_header=True)
    ratios: dict[str, list[float]] = {form: [] for form in forms}
    for name, build in PROBLEMS.items():
        problem = build(scale)
        entrants = [partial(entrant, problem) for entrant in (by_hand, by_ipi_with_shocks, by_ipi_from_tables, by_ipi)]
        if problem.is_monotone:
            entrants.append(partial(by_ipi, problem, store=False, monotone="level"))
        theirs, *ours = (run() for run in entrants)
        for value in ours:
            np.testing.assert_allclose(value, theirs, rtol=0, atol=10 * ERROR)
        peer, *own = side_by_side(*entrants, repeats=15)
        for form, seconds in zip(forms, own, strict=False):
            ratios[form].append(peer / seconds)
        cells = [f"{peer / seconds:.1f}" for seconds in own] + [""] * (len(forms) - len(own))
        print_row(name, f"{len(theirs):,} × {len(problem.grid)}", f"{peer:.3f}", *cells)
    print_row("geometric mean", "", "", *(f"**{statistics.geometric_mean(ratios[form]):.1f}**" for form in forms))
