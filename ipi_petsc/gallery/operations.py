"""Stock and machines: an action leads to a post-decision state, and chance takes over. They are meant to be copied."""

import functools
from typing import Any

import numpy as np

from ipi_petsc.gallery.parameters import check_real, check_whole
from ipi_petsc.mdp import MDP
from ipi_petsc.model.constructors.factors import kron
from ipi_petsc.model.linalg.sparse import csr_array
from ipi_petsc.runtime.memory import require_memory

_RARE_DEMAND = 1e-3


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


def lost_sales(
    lead_time: int = 2,
    capacity: int = 62,
    orders: int = 20,
    demand: float = 5.0,
    holding_cost: float = 1.0,
    shortage_cost: float = 9.0,
    *,
    discount: float = 0.99,
    comm: Any = None,
) -> MDP:
    """A shop whose orders take lead_time periods to arrive, and which loses the sales that it cannot meet.

    The state is the stock, and the orders under way from the next due to the last. The action is the number of units
    ordered. Demand is Poisson, with its rarest thousandth counted as the most that it can be. What would exceed the
    capacity is lost.

    Parameters
    ----------
    lead_time : int
        Each further period multiplies the states by ``orders``; with 5 there are ten million.
    capacity : int
        The most that can be held.
    orders : int
        The sizes that an order can have, from 0.
    demand : float
        Its mean.
    holding_cost, shortage_cost : float
        For a unit left over, and for a sale lost.
    discount : float
        The discount factor.
    comm : communicator, optional
        As for `MDP`.

    Returns
    -------
    MDP

    Examples
    --------
    >>> ipi.gallery.lost_sales(lead_time=3).state_space
    stock (63) x due_1 (20) x due_2 (20)
    """
    from scipy.stats import poisson

    check_whole(1, lead_time=lead_time, capacity=capacity, orders=orders)
    check_real(0, demand=demand, holding_cost=holding_cost, shortage_cost=shortage_cost)
    most = int(poisson.isf(_RARE_DEMAND, demand)) if demand else 0
    require_memory(64 * (capacity + 1) * orders * (most + 1), f"a stock of {capacity:,} against a demand of {most:,}")
    stock, asked = np.arange(capacity + 1), np.arange(most + 1)
    chances = np.append(poisson.pmf(asked[:-1], demand), poisson.sf(most - 1, demand))
    left = np.maximum(stock[:, None] - asked, 0)  # (stock, demand)
    running_cost = (holding_cost * left + shortage_cost * np.maximum(asked - stock[:, None], 0)) @ chances

    # A row for each stock and next delivery, and a column for each next stock.
    arrived = np.minimum(left[:, None, :] + np.arange(orders)[:, None], capacity).ravel()
    rows = np.repeat(np.arange(len(stock) * orders), len(asked))
    restocking = csr_array((np.tile(chances, len(stock) * orders), (rows, arrived)), (rows[-1] + 1, len(stock)))

    # The pair is its own post-decision state: (stock, due_1, ..., the new order). The later orders only move up.
    pipeline = orders ** min(lead_time - 1, 64)
    return MDP.from_post_decision(
        lambda state, order: state * orders + order,
        kron(restocking, pipeline),
        costs=lambda state, order: running_cost[state // pipeline],
        discount=discount,
        n_actions=orders,
        state_space={"stock": stock} | {f"due_{periods}": orders for periods in range(1, min(lead_time, 65))},
        store=False,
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
    require_memory(40 * (2 * levels) ** min(parts, 64), f"a machine of {parts:,} parts with {levels:,} levels")
    level, wearing = np.arange(levels), csr_array((levels, levels))
    for step, chance in enumerate((0.5, 0.35, 0.15)):
        wearing += csr_array((np.full(levels, chance), (level, np.minimum(level + step, levels - 1))), wearing.shape)
    part_running = 10 * (level / (levels - 1)) ** 2 + failure_cost * (level == levels - 1)
    running = functools.reduce(
        lambda total, _: np.add.outer(total, part_running).ravel(), range(parts - 1), part_running
    )
    replaced = (np.arange(2**parts)[:, None] >> np.arange(parts)) & 1  # (actions, parts)
    visits, new_parts = visit_cost * replaced.any(axis=1), part_cost * replaced.sum(axis=1)
    # After the decision the replaced parts are new. That is a state too, so it has the same number.
    wear = np.indices([levels] * parts).reshape(parts, -1).T  # (states, parts)
    after = (wear * levels ** np.arange(parts)[::-1]) @ (1 - replaced).T
    names = ["+".join(str(part + 1) for part in np.flatnonzero(bits)) for bits in replaced]
    return MDP.from_post_decision(
        after,
        kron(*[wearing] * parts),  # each part wears by itself
        costs=running[after] + visits + new_parts,
        discount=discount,
        action_labels=[f"replace {name}" if name else "keep" for name in names],
        state_space={f"wear_{part + 1}": level for part in range(parts)},
        comm=comm,
    )
