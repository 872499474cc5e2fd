"""Saving and growth: models whose pairs are computed when they are needed. They are meant to be copied."""

from typing import Any

import numpy as np

from ipi_petsc.gallery.parameters import check_real, check_whole, with_numbered_actions
from ipi_petsc.mdp import MDP
from ipi_petsc.model.constructors.factors import kron
from ipi_petsc.model.spaces.space import StateSpace
from ipi_petsc.runtime.memory import require_memory


def savings(
    points: int = 400,
    levels: int = 9,
    interest: float = 0.01,
    risk_aversion: float = 2.0,
    *,
    discount: float = 0.98,
    comm: Any = None,
) -> MDP:
    """A household with a fluctuating income chooses its wealth for the next period, and consumes the rest.

    Wealth takes ``points`` values from 0 to 20, and the action is the index of the next one. Log income takes
    ``levels`` values, with persistence 0.9 and standard deviation 0.25. The reward is the CRRA utility of consumption.

    Parameters
    ----------
    points, levels : int
        Of wealth, and of income.
    interest : float
        The rate on wealth.
    risk_aversion : float
        1 gives logarithmic utility.
    discount : float
        The discount factor.
    comm : communicator, optional
        As for `MDP`.

    Returns
    -------
    MDP

    Examples
    --------
    >>> ipi.gallery.savings(50, 3).state_space
    wealth (50) x income (3)
    """
    check_whole(2, points=points, levels=levels)
    check_real(0, interest=interest, risk_aversion=risk_aversion)
    require_memory(40 * points * levels + 8 * levels**2, f"a model of {points * levels:,} states")
    wealth, (log_income, changes) = np.linspace(0, 20, points), _rouwenhorst(levels, 0.9, 0.25)
    axes, power = {"wealth": wealth, "income": np.exp(log_income)}, 1 - risk_aversion

    def utility(household: Any, saved: np.ndarray) -> np.ndarray:
        consumption = (1 + interest) * household.wealth + household.income - saved
        with np.errstate(all="ignore"):
            level = np.log(consumption) if risk_aversion == 1 else consumption**power * (1 / power)
        return np.where(consumption > 0, level, -np.inf)

    mdp = MDP.from_post_decision(
        lambda household, saved: (saved, household.income),  # the new wealth, and still the old income
        {"income": changes},
        rewards=utility,
        discount=discount,
        state_space=StateSpace(axes, look={"actions": wealth.tolist(), "action_title": "saved"}),
        action_space={"saved": wealth},
        coordinates=True,
        store=False,
        monotone="wealth",  # a richer household never saves less
        comm=comm,
    )
    return with_numbered_actions(mdp)


def _rouwenhorst(levels: int, persistence: float, deviation: float) -> tuple[np.ndarray, np.ndarray]:
    """A chain with the moments of an AR(1) process: the number of lit lamps, each of which flips now and then."""
    stay, changes = (1 + persistence) / 2, np.zeros((levels, levels))
    for lit in range(levels):
        row = np.ones(1)
        for lamp in range(levels - 1):
            row = np.convolve(row, [1 - stay, stay] if lamp < lit else [stay, 1 - stay])
        changes[lit] = row
    return deviation * np.sqrt(levels - 1) * np.linspace(-1, 1, levels), changes


def growth(points: int = 17_820, capital_share: float = 1 / 3, *, discount: float = 0.95, comm: Any = None) -> MDP:
    """The stochastic growth model, as Aruoba and Fernández-Villaverde use it to compare programming languages.

    Output is z k^α, for capital k and one of five productivities z. The action is the index of the next capital, and
    the rest is consumed, for a reward of (1 - γ) times its logarithm. Capital takes ``points`` values from half its
    steady state to three halves. Off the grid, the best next capital is α γ z k^α.

    Parameters
    ----------
    points : int
        Of capital. The default makes 1.6 billion pairs.
    capital_share : float
        α.
    discount : float
        The discount factor.
    comm : communicator, optional
        As for `MDP`.

    Returns
    -------
    MDP

    Examples
    --------
    At the steady state, in the middle of the grid, capital stays as it is.

    >>> ipi.solve(ipi.gallery.growth(1000)).policy.reshape(1000, 5)[500]
    array([479, 490, 500, 511, 521])
    """
    check_whole(2, points=points)
    check_real(0.01, 0.6, capital_share=capital_share)
    check_real(0.01, 1, discount=discount)
    require_memory(200 * points, f"a model of {5 * points:,} states")
    steady = (capital_share * discount) ** (1 / (1 - capital_share))
    capital = steady / 2 + float(f"{steady:.4g}") / points * np.arange(points)
    productivity = np.array([0.9792, 0.9896, 1.0, 1.0106, 1.0212])
    changes = [
        [0.9727, 0.0273, 0, 0, 0],
        [0.0041, 0.9806, 0.0153, 0, 0],
        [0, 0.0082, 0.9837, 0.0082, 0],  # as published, this sums to 1.0001
        [0, 0, 0.0153, 0.9806, 0.0041],
        [0, 0, 0, 0.0273, 0.9727],
    ]
    output, level_of = np.outer(capital**capital_share, productivity).ravel(), np.tile(np.arange(5), points)

    def utility(state: np.ndarray, choice: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):  # to consume nothing, or less, is worth -inf
            return (1 - discount) * np.log(np.maximum(output[state] - capital[choice], 0))

    return MDP.from_post_decision(
        lambda state, choice: 5 * choice + level_of[state],
        kron(points, changes),
        rewards=utility,
        discount=discount,
        n_actions=points,
        state_space={"capital": capital, "productivity": productivity},
        normalize=True,
        store=False,
        monotone="capital",
        comm=comm,
    )
