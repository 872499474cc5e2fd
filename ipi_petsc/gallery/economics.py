"""Models in which an action leads to a post-decision state, and chance then takes over. They are meant to be copied."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ipi_petsc.gallery.parameters import check_real, check_whole
from ipi_petsc.mdp import MDP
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
    require_memory(24 * points * levels**2, f"a model of {points * levels:,} states")
    wealth, (log_income, changes) = np.linspace(0, 20, points), _rouwenhorst(levels, 0.9, 0.25)
    income = np.exp(log_income)
    cash = ((1 + interest) * wealth[:, None] + income).ravel()
    power, level_of = 1 - risk_aversion, np.tile(np.arange(levels), points)

    def utility(state: np.ndarray, choice: np.ndarray) -> np.ndarray:
        consumption = cash[state] - wealth[choice]
        with np.errstate(all="ignore"):
            level = np.log(consumption) if risk_aversion == 1 else consumption**power * (1 / power)
        return np.where(consumption > 0, level, -np.inf)

    # After the decision the household has its new wealth and still its old income.
    return MDP.from_post_decision(
        lambda state, choice: choice * levels + level_of[state],
        sp.kron(sp.identity(points), changes, "csr"),
        rewards=utility,
        discount=discount,
        n_actions=points,
        state_space={"wealth": wealth, "income": income},
        comm=comm,
    )


def _rouwenhorst(levels: int, persistence: float, deviation: float) -> tuple[np.ndarray, np.ndarray]:
    """A chain with the moments of an AR(1) process: the number of lit lamps, each of which flips now and then."""
    stay, changes = (1 + persistence) / 2, np.zeros((levels, levels))
    for lit in range(levels):
        row = np.ones(1)
        for lamp in range(levels - 1):
            row = np.convolve(row, [1 - stay, stay] if lamp < lit else [stay, 1 - stay])
        changes[lit] = row
    return deviation * np.sqrt(levels - 1) * np.linspace(-1, 1, levels), changes


def inventory(
    capacity: int = 100,
    demand: float = 10.0,
    order_cost: float = 30.0,
    holding_cost: float = 0.2,
    shortage_cost: float = 8.0,
    *,
    discount: float = 0.99,
    comm: Any = None,
) -> MDP:
    """A shop orders stock, which arrives at once, and then meets a Poisson demand or loses the sale.

    The action is the number of units ordered. An order costs order_cost and 1 a unit; each unit left over costs
    holding_cost, and each sale lost shortage_cost.

    Parameters
    ----------
    capacity : int
        The most that can be held.
    demand : float
        Its mean.
    order_cost, holding_cost, shortage_cost : float
        For an order, for a unit left over, and for a sale lost.
    discount : float
        The discount factor.
    comm : communicator, optional
        As for `MDP`.

    Returns
    -------
    MDP

    Examples
    --------
    >>> ipi.solve(ipi.gallery.inventory(20, demand=4)).policy[:6]
    array([20, 19, 18, 17, 0, 0])
    """
    from scipy.stats import poisson

    check_whole(1, capacity=capacity)
    check_real(0, demand=demand, order_cost=order_cost, holding_cost=holding_cost, shortage_cost=shortage_cost)
    require_memory(32 * (capacity + 1) ** 2, f"a model of {capacity + 1:,} states")
    stock = np.arange(capacity + 1)
    # A row for each stock after ordering.
    sales = np.tril(poisson.pmf(stock, demand)[np.abs(stock[:, None] - stock)])
    sales[:, 0] = poisson.sf(stock - 1, demand)
    sales[sales < 1e-18] = 0
    left = sales @ stock
    running_cost = holding_cost * left + shortage_cost * (demand - (stock - left))

    def cost(held: np.ndarray, order: np.ndarray) -> np.ndarray:
        total = order_cost * (order > 0) + order + running_cost[np.minimum(held + order, capacity)]
        return np.where(held + order <= capacity, total, np.inf)

    return MDP.from_post_decision(
        lambda held, order: held + order,
        sales,
        costs=cost,
        discount=discount,
        n_actions=capacity + 1,
        state_space={"stock": stock},
        comm=comm,
    )


def replacement(
    parts: int = 2,
    levels: int = 30,
    visit_cost: float = 20.0,
    part_cost: float = 10.0,
    failure_cost: float = 100.0,
    *,
    discount: float = 0.99,
    comm: Any = None,
) -> MDP:
    """A machine's parts each wear by 0, 1 or 2 levels a period, and fail at the last level. Any may be replaced.

    A visit costs visit_cost, and part_cost for each part. Running costs rise with the square of each part's wear, and
    a failed part costs failure_cost a period. Bit i of the action says that part i + 1 is replaced.

    Parameters
    ----------
    parts, levels : int
        The parts, and the levels of wear of each.
    visit_cost, part_cost, failure_cost : float
        For a visit, for a new part, and for a period with a failed part.
    discount : float
        The discount factor.
    comm : communicator, optional
        As for `MDP`.

    Returns
    -------
    MDP

    Examples
    --------
    >>> ipi.gallery.replacement(2, 5).action_labels
    ('keep', 'replace 1', 'replace 2', 'replace 1+2')
    """
    check_whole(1, parts=parts)
    check_whole(2, levels=levels)
    check_real(0, visit_cost=visit_cost, part_cost=part_cost, failure_cost=failure_cost)
    require_memory(32 * (3 * levels) ** min(parts, 64), f"a machine of {parts:,} parts with {levels:,} levels")
    level, wearing = np.arange(levels), sp.csr_matrix((levels, levels))
    for step, chance in enumerate((0.5, 0.35, 0.15)):
        wearing += sp.csr_matrix(
            (np.full(levels, chance), (level, np.minimum(level + step, levels - 1))), wearing.shape
        )
    part_running = 10 * (level / (levels - 1)) ** 2 + failure_cost * (level == levels - 1)
    machine, running = wearing, part_running
    for _ in range(parts - 1):
        machine, running = sp.kron(machine, wearing, "csr"), np.add.outer(running, part_running).ravel()

    replaced = (np.arange(2**parts)[:, None] >> np.arange(parts)) & 1  # (actions, parts)
    wear = np.indices([levels] * parts).reshape(parts, -1).T  # (states, parts)
    # After the decision the replaced parts are new. That is a state too, so it has the same number.
    after = (wear * levels ** np.arange(parts)[::-1]) @ (1 - replaced).T
    names = ["+".join(str(part + 1) for part in np.flatnonzero(bits)) for bits in replaced]
    return MDP.from_post_decision(
        after,
        machine,
        costs=running[after] + visit_cost * replaced.any(axis=1) + part_cost * replaced.sum(axis=1),
        discount=discount,
        action_labels=[f"replace {name}" if name else "keep" for name in names],
        state_space={f"wear_{part + 1}": level for part in range(parts)},
        comm=comm,
    )
