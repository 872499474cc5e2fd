"""Models from control and operations research."""

from typing import Any

import numpy as np

from ipi_petsc.gallery.parameters import check_real, check_whole, plain_space, with_numbered_actions
from ipi_petsc.mdp import MDP
from ipi_petsc.runtime.memory import require_memory

Outcomes = tuple[np.ndarray, np.ndarray]


def pendulum(
    points: int = 201, actions: int = 9, dt: float = 0.01, *, discount: float = 0.999, comm: Any = None
) -> MDP:
    """Swing a pendulum up with limited torque, on a points x points grid of angle and speed.

    State = angle index * points + speed index. An Euler step of length dt is spread over the four nearest points.

    Parameters
    ----------
    points : int
        On each of the two axes.
    actions : int
        The torques, evenly spaced from -3 to 3.
    dt : float
        The length of a step.
    discount : float
        The discount factor.
    comm : communicator, optional
        As for `MDP`.

    Returns
    -------
    MDP

    Examples
    --------
    >>> ipi.gallery.pendulum(21).state_space
    angle (21) x speed (21)
    """
    check_whole(2, points=points)
    check_whole(1, actions=actions)
    check_real(0, dt=dt)
    require_memory(8 * points**2, f"a grid of {points:,} x {points:,} states")
    angles = np.linspace(0, 2 * np.pi, points)
    speeds = np.linspace(-10, 10, points)
    torques = np.linspace(-3, 3, actions)

    # Not by from_shocks, whose weights differ in their last digit: stored checkpoints know the model by its hash.
    def cost(state: np.ndarray, action: np.ndarray) -> np.ndarray:
        return 2 * ((angles[state // points] - np.pi) ** 2 + speeds[state % points] ** 2) + torques[action] ** 2

    def cell_and_fraction(position: np.ndarray) -> Outcomes:
        cell = np.minimum(position.astype(np.int64), points - 2)
        return cell, position - cell

    def transitions(state: np.ndarray, action: np.ndarray) -> Outcomes:
        angle, speed = angles[state // points], speeds[state % points]
        new_speed = np.clip(speed + (torques[action] - 9.81 * np.sin(angle)) * dt, -10, 10)
        row, up = cell_and_fraction((angle + speed * dt) % (2 * np.pi) / (2 * np.pi) * (points - 1))
        column, right = cell_and_fraction((new_speed + 10) / 20 * (points - 1))
        weights = np.column_stack([(1 - up) * (1 - right), (1 - up) * right, up * (1 - right), up * right])
        return weights, (row * points + column)[:, None] + np.array([0, 1, points, points + 1])

    space = plain_space({"angle": angles, "speed": speeds}, actions=torques.tolist(), action_title="torque")
    return MDP.from_function(None, actions, transitions, cost, discount, vectorized=True, state_space=space, comm=comm)


def grid(
    side: int = 300, slip: float = 0.2, walls: float = 0.15, seed: int = 0, *, discount: float = 0.999, comm: Any = None
) -> MDP:
    """Reach the bottom right corner of a maze at cost 1 a step, slipping sideways now and then.

    State = row * side + column; the actions are up, right, down and left. A share ``walls`` of the cells is blocked.

    Parameters
    ----------
    side : int
        The rows, and the columns.
    slip : float
        The chance of going to one side or the other.
    walls : float
        The share of the cells that are blocked.
    seed : int
        Of the walls.
    discount : float
        The discount factor.
    comm : communicator, optional
        As for `MDP`.

    Returns
    -------
    MDP

    Examples
    --------
    >>> ipi.solve(ipi.gallery.grid(2, slip=0, discount=0.5)).value.round(6).tolist()
    [1.5, 1.0, 1.0, 0.0]
    """
    check_whole(1, side=side)
    check_whole(0, seed=seed)
    check_real(0, 1, slip=slip, walls=walls)
    require_memory(9 * side**2, f"a grid of {side:,} x {side:,} states")
    blocked = np.random.default_rng(seed).random((side, side)) < walls
    blocked[-2:, -2:] = False
    down, right = np.array([-1, 0, 1, 0]), np.array([0, 1, 0, -1])

    def is_goal(cell: Any) -> np.ndarray:
        return (cell.row == side - 1) & (cell.column == side - 1)

    def step(cell: Any, heading: np.ndarray, veer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        way = (heading + veer) % 4
        row, column = np.clip(cell.row + down[way], 0, side - 1), np.clip(cell.column + right[way], 0, side - 1)
        stays = blocked[row, column] | is_goal(cell)
        return np.where(stays, cell.row, row), np.where(stays, cell.column, column)

    headings = ["up", "right", "down", "left"]
    mdp = MDP.from_shocks(
        step,
        {"veer": ([0, -1, 1], [1 - slip, slip / 2, slip / 2])},
        lambda cell, heading, veer: ~is_goal(cell),
        discount,
        state_space=plain_space({"row": side, "column": side}, actions=headings, walls=np.flatnonzero(blocked)),
        action_space={"heading": 4},
        comm=comm,
    )
    return with_numbered_actions(mdp)


def tandem(capacity: int = 300, levels: int = 3, *, discount: float = 0.999, comm: Any = None) -> MDP:
    """Choose the service rates of two queues in series, each of fewer than ``capacity`` jobs.

    State = first length * capacity + second length; action = first rate's level * levels + second rate's level.

    Parameters
    ----------
    capacity : int
        The lengths that each queue can have.
    levels : int
        The rates of each server, evenly spaced from 0.1 to 0.35.
    discount : float
        The discount factor.
    comm : communicator, optional
        As for `MDP`.

    Returns
    -------
    MDP

    Examples
    --------
    >>> ipi.gallery.tandem(10)
    <MDP: 100 states, 9 actions, discount 0.999, minimising costs>
    """
    check_whole(1, capacity=capacity, levels=levels)
    require_memory(100 * levels**2, f"{levels:,} levels")
    require_memory(8 * capacity**2, f"a model of {capacity**2:,} states")
    rates = np.linspace(0.1, 0.35, levels)

    def cost(jobs: Any, rate: Any, event: np.ndarray) -> np.ndarray:
        return 0.01 * jobs.first_queue + 0.02 * jobs.second_queue + 20 * (rate.first**2 + rate.second**2)

    def chances(jobs: Any, rate: Any) -> list[np.ndarray]:
        arrive = 0.25 * (jobs.first_queue < capacity - 1)
        move = rate.first * ((jobs.first_queue > 0) & (jobs.second_queue < capacity - 1))
        leave = rate.second * (jobs.second_queue > 0)
        return [leave, move, 1 - arrive - move - leave, arrive]

    def step(jobs: Any, rate: Any, event: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = jobs.first_queue + (event == "arrive") - (event == "move")
        return first, jobs.second_queue + (event == "move") - (event == "leave")

    names = [f"{first:.3g}, {second:.3g}" for first in rates for second in rates]
    space = plain_space({"first_queue": capacity, "second_queue": capacity}, actions=names, action_title="rates")
    events, choices = {"event": (["leave", "move", "none", "arrive"], chances)}, {"first": rates, "second": rates}
    mdp = MDP.from_shocks(step, events, cost, discount, state_space=space, action_space=choices, comm=comm)
    return with_numbered_actions(mdp)


def forest(
    states: int = 3,
    wait_reward: float = 4.0,
    cut_reward: float = 2.0,
    fire: float = 0.1,
    *,
    discount: float = 0.9,
    comm: Any = None,
) -> MDP:
    """Let a forest age (action 0) or cut it (action 1): the MDP Toolbox's example.

    The state is the age, which a cut or a fire sets to 0. At the greatest age the two actions earn wait_reward
    and cut_reward; a cut at any other age but 0 earns 1.

    Parameters
    ----------
    states : int
        The ages.
    wait_reward, cut_reward : float
        At the greatest age.
    fire : float
        The chance of a fire in each period.
    discount : float
        The discount factor.
    comm : communicator, optional
        As for `MDP`.

    Returns
    -------
    MDP

    Examples
    --------
    >>> ipi.solve(ipi.gallery.forest()).value.round(3).tolist()
    [26.244, 29.484, 33.484]
    """
    check_whole(2, states=states)
    check_real(wait_reward=wait_reward, cut_reward=cut_reward)
    check_real(0, 1, fire=fire)
    oldest = states - 1

    def reward(age: np.ndarray, cut: np.ndarray) -> np.ndarray:
        return np.where(age == oldest, np.where(cut, cut_reward, wait_reward), cut * (age > 0))

    def transitions(age: np.ndarray, cut: np.ndarray) -> Outcomes:
        reset = np.where(cut, 1.0, fire)
        return np.column_stack([reset, 1 - reset]), np.column_stack([0 * age, np.minimum(age + 1, oldest)])

    require_memory(16 * states, f"a model of {states:,} states")
    space = plain_space({"age": states}, actions=["wait", "cut"])
    return MDP.from_function(
        None, 2, transitions, rewards=reward, discount=discount, vectorized=True, state_space=space, comm=comm
    )
