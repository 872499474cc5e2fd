"""Models as their users would first write them, for ``from_shocks``. Those with a structure are also factored by hand.

Each is a function of a scale. Stating one computes next to nothing, so all the work is in building it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.stats import poisson

import ipi_petsc as ipi
from bench.adjustment import tauchen


class Stated(NamedTuple):
    step: Callable[..., Any]
    cost: Callable[..., Any]
    shocks: dict[str, Any]
    states: dict[str, Any]
    actions: dict[str, Any]
    discount: float
    by_hand: Callable[[], tuple[np.ndarray, Any, np.ndarray]] | None = None  # after, P and the costs
    interpolate: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        axes = *self.states.values(), *self.actions.values()
        return tuple(axis if isinstance(axis, int) else len(axis) for axis in axes)

    @property
    def n_states(self) -> int:
        return math.prod(self.shape[: len(self.states)])

    def written_plainly(self) -> ipi.MDP:
        axes = {"state_space": self.states, "action_space": self.actions}
        return ipi.MDP.from_shocks(
            self.step, self.shocks, self.cost, self.discount, interpolate=self.interpolate, **axes
        )

    def factored_by_hand(self) -> ipi.MDP:
        after, matrix, costs = self.by_hand()
        after, costs = (np.broadcast_to(table, self.shape).reshape(self.n_states, -1) for table in (after, costs))
        return ipi.MDP.from_post_decision(after, matrix, costs, self.discount)


def cut_poisson(count: int, mean: float) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(count), poisson.pmf(range(count), mean) / poisson.cdf(count - 1, mean)


def matrix_of(targets: np.ndarray, probabilities: np.ndarray, n_columns: int) -> sp.csr_matrix:
    """The last dimension is for the outcomes, and the others for the rows."""
    targets, probabilities = np.broadcast_arrays(targets, probabilities)
    row_start = np.arange(0, targets.size + 1, targets.shape[-1])
    matrix = sp.csr_matrix(
        (probabilities.ravel(), targets.ravel(), row_start), (len(row_start) - 1, n_columns), copy=True
    )
    matrix.sum_duplicates()
    return matrix


def mesh(*sizes: int) -> tuple[np.ndarray, ...]:
    return np.ix_(*(np.arange(size, dtype=np.int32) for size in sizes))


def chain_shock(chain: np.ndarray, axis: str) -> tuple[range, Callable[..., np.ndarray]]:
    """The shock is the next point of that axis."""
    return range(len(chain)), lambda state, action: chain[getattr(state, axis)]


def rental(scale: float) -> Stated:
    most = max(round(30 * scale**0.5), 5)
    shocks = {name: cut_poisson(12, mean) for name, mean in zip("abcd", (3, 4, 3, 2), strict=True)}

    def step(cars: Any, move: np.ndarray, day: Any) -> tuple[np.ndarray, np.ndarray]:
        north, south = np.maximum(cars.north - move - day.a, 0), np.maximum(cars.south + move - day.b, 0)
        return np.minimum(north + day.c, most), np.minimum(south + day.d, most)

    def cost(cars: Any, move: np.ndarray, day: Any) -> np.ndarray:
        return 2 * abs(move) - 10 * (np.minimum(cars.north - move, day.a) + np.minimum(cars.south + move, day.b))

    def site(asked: str, returned: str) -> tuple[sp.csr_matrix, np.ndarray]:
        morning, out, back = mesh(most + 11, 12, 12)
        evening = np.minimum(np.maximum(morning - 5 - out, 0) + back, most).reshape(most + 11, -1)
        matrix = matrix_of(evening, np.outer(shocks[asked][1], shocks[returned][1]).ravel(), most + 1)
        return matrix, np.minimum(morning - 5, out)[..., 0] @ shocks[asked][1]

    def by_hand() -> tuple[np.ndarray, Any, np.ndarray]:
        (of_north, let_north), (of_south, let_south) = site("a", "c"), site("b", "d")
        north, south, move = mesh(most + 1, most + 1, 11)
        north, south = north - move + 10, south + move
        costs = 2 * abs(move - 5) - 10 * (let_north[north] + let_south[south])
        return north * (most + 11) + south, ipi.kron(of_north, of_south), costs

    return Stated(step, cost, shocks, {"north": most + 1, "south": most + 1}, {"move": range(-5, 6)}, 0.9, by_hand)


def perishable(scale: float) -> Stated:
    size = max(round(30 * scale**0.25), 3)
    demands, probabilities = cut_poisson(40, 12)

    def step(stock: Any, order: np.ndarray, demand: np.ndarray) -> tuple[np.ndarray, ...]:
        middle = np.clip(stock[0] + stock[1] - demand, 0, stock[1])
        return middle, np.clip(sum(stock) - demand, 0, stock[2]), order

    def cost(stock: Any, order: np.ndarray, demand: np.ndarray) -> np.ndarray:
        return 3 * order + 10 * np.maximum(demand - sum(stock), 0) + 7 * np.maximum(stock[0] - demand, 0)

    def by_hand() -> tuple[np.ndarray, Any, np.ndarray]:
        *stock, order = mesh(size, size, size, size)
        old, middle, _ = step(stock, 0, demands)
        costs = 3 * order + (cost(stock, 0, demands) @ probabilities)[..., None]
        matrix = matrix_of(old * size + middle, probabilities, size**2)
        return np.arange(size**4, dtype=np.int32).reshape([size] * 4), ipi.kron(matrix, size), costs

    states = dict.fromkeys(("old", "middle", "new"), size)
    return Stated(step, cost, {"demand": (demands, probabilities)}, states, {"order": size}, 0.99, by_hand)


def delayed_orders(scale: float) -> Stated:
    """The tutorial's."""
    orders = max(round(50 * scale ** (1 / 3)), 5) + 1
    shelf = 2 * (orders - 1)
    demands, low = cut_poisson(40, 3)
    high = cut_poisson(40, 8)[1]

    def spell_probabilities(state: Any, order: np.ndarray) -> list[np.ndarray]:
        stays_high = np.where(state.spell == "high", 0.9, 0.05)
        return [1 - stays_high, stays_high]

    def step(state: Any, order: np.ndarray, shock: Any) -> tuple[np.ndarray, ...]:
        return np.maximum(np.minimum(state.stock + state.due, shelf) - shock.demand, 0), order, shock.spell

    def cost(state: Any, order: np.ndarray, shock: Any) -> np.ndarray:
        left = np.minimum(state.stock + state.due, shelf) - shock.demand
        return 25 * (order > 0) + 0.2 * np.maximum(left, 0) + 6 * np.maximum(-left, 0)

    def by_hand() -> tuple[np.ndarray, Any, np.ndarray]:
        """Its axes are in another order, (stock, spell, due), since the first two move together."""
        on_shelf, _, demand, following = mesh(shelf + 1, 2, 40, 2)
        weights = np.stack([low, high])[:, :, None] * np.array([[0.95, 0.05], [0.1, 0.9]])[:, None]
        left = on_shelf - demand
        targets = np.broadcast_to(2 * np.maximum(left, 0) + following, (shelf + 1, 2, 40, 2)).reshape(-1, 2, 80)
        means = ((0.2 * np.maximum(left, 0) + 6 * np.maximum(-left, 0)) * weights).sum(axis=(2, 3))
        stock, spell, due, order = mesh(shelf + 1, 2, orders, orders)
        row = 2 * np.minimum(stock + due, shelf) + spell
        after, costs = row * orders + order, means.ravel()[row] + 25 * (order > 0)
        matrix = matrix_of(targets, weights.reshape(2, 80), 2 * shelf + 2)
        shape = shelf + 1, orders, 2, orders
        return after.reshape(shape), ipi.kron(matrix, orders), costs.reshape(shape)

    shocks = {
        "demand": (demands, lambda state, order: np.where(state.spell == "high", high, low)),
        "spell": (["low", "high"], spell_probabilities),
    }
    states = {"stock": shelf + 1, "due": orders, "spell": ["low", "high"]}
    return Stated(step, cost, shocks, states, {"order": orders}, 0.995, by_hand)


def savings(scale: float) -> Stated:
    grid = np.linspace(0, 20, max(round(300 * scale**0.5), 5))
    log_incomes, chain = tauchen(25, 0.9, 0.1)
    incomes = np.exp(log_incomes)

    def cost(state: Any, saved: np.ndarray, _: Any) -> np.ndarray:
        spent = 1.01 * state[0] + incomes[state[1]] - saved
        return np.where(spent > 0, 1 / np.maximum(spent, 1e-12), np.inf)

    def by_hand() -> tuple[np.ndarray, Any, np.ndarray]:
        wealth, income, saved = mesh(len(grid), 25, len(grid))
        return saved * 25 + income, ipi.kron(len(grid), chain), cost((grid[wealth], income), grid[saved], None)

    shocks, states = {"income": chain_shock(chain, "income")}, {"wealth": grid, "income": 25}
    return Stated(lambda state, saved, income: (saved, income), cost, shocks, states, {"saved": grid}, 0.98, by_hand)


def reservoir(scale: float) -> Stated:
    levels = max(round(200 * scale), 17)
    log_prices, of_price = tauchen(15, 0.8, 0.2)
    prices = np.exp(log_prices)
    of_inflow = tauchen(11, 0.6, 1)[1]

    def step(now: Any, release: np.ndarray, shock: Any) -> tuple[np.ndarray, ...]:
        return np.minimum(now[0] - release + now[2], levels - 1), shock[0], shock[1]

    def cost(now: Any, release: np.ndarray, _: Any) -> np.ndarray:
        return np.where(release <= now[0], -prices[now[1]] * release * (1 + now[0] / levels), np.inf)

    def by_hand() -> tuple[np.ndarray, Any, np.ndarray]:
        *now, release = mesh(levels, 15, 11, 16)
        after = (np.maximum(step(now, release, (0, 0))[0], 0) * 15 + now[1]) * 11 + now[2]
        return after, ipi.kron(levels, of_price, of_inflow), cost(now, release, None)

    shocks = {"price": chain_shock(of_price, "price"), "inflow": chain_shock(of_inflow, "inflow")}
    return Stated(step, cost, shocks, {"level": levels, "price": 15, "inflow": 11}, {"release": 16}, 0.99, by_hand)


def three_products(scale: float) -> Stated:
    """Any order has a joint charge."""
    size = max(round(16 * scale ** (1 / 3)), 3)
    shocks = {name: cut_poisson(7, mean) for name, mean in zip("abc", (1.5, 2, 2.5), strict=True)}

    def step(stocks: Any, orders: Any, demands: Any) -> tuple[np.ndarray, ...]:
        return tuple(np.maximum(np.minimum(stocks[k] + orders[k], size - 1) - demands[k], 0) for k in range(3))

    def of_product(left: np.ndarray) -> np.ndarray:
        return 0.3 * np.maximum(left, 0) + 8 * np.maximum(-left, 0)

    def cost(stocks: Any, orders: Any, demands: Any) -> np.ndarray:
        left = (np.minimum(stocks[k] + orders[k], size - 1) - demands[k] for k in range(3))
        return 15 * (sum(orders) > 0) + sum(orders) + sum(map(of_product, left))

    def by_hand() -> tuple[np.ndarray, Any, np.ndarray]:
        left = np.arange(size)[:, None] - np.arange(7)
        factors = [matrix_of(np.maximum(left, 0), shock[1], size) for shock in shocks.values()]
        axes = mesh(size, size, size, 3, 3, 3)
        filled = [np.minimum(axes[k] + 4 * axes[3 + k], size - 1) for k in range(3)]
        means = sum((of_product(left) @ shock[1])[own] for shock, own in zip(shocks.values(), filled, strict=True))
        ordered = 4 * sum(axes[3:])
        after = (filled[0] * size + filled[1]) * size + filled[2]
        return after, ipi.kron(*factors), means + (15 * (ordered > 0) + ordered)

    orders = dict.fromkeys("xyz", (0, 4, 8))
    return Stated(step, cost, shocks, dict.fromkeys("abc", size), orders, 0.99, by_hand)


def six_parts(scale: float) -> Stated:
    levels = max(round(6 * scale ** (1 / 6)), 2)
    wearing = np.array([0.7, 0.3])

    def step(wear: Any, replaced: Any, shock: Any) -> tuple[np.ndarray, ...]:
        return tuple(np.minimum(wear[k] * (1 - replaced[k]) + shock[k], levels - 1) for k in range(6))

    def cost(wear: Any, replaced: Any, _: Any) -> np.ndarray:
        left = (wear[k] * (1 - replaced[k]) for k in range(6))
        return 20 * (sum(replaced) > 0) + 10 * sum(replaced) + sum(0.5 * x**2 + 60 * (x == levels - 1) for x in left)

    def by_hand() -> tuple[np.ndarray, Any, np.ndarray]:
        axes = mesh(*[levels] * 6, *[2] * 6)
        after = sum(axes[k] * (1 - axes[6 + k]) * levels ** (5 - k) for k in range(6))
        chain = matrix_of(np.minimum(np.arange(levels)[:, None] + np.arange(2), levels - 1), wearing, levels)
        return after, ipi.kron(*[chain] * 6), cost(axes[:6], axes[6:], None)

    shocks = {name: (range(2), wearing) for name in "abcdef"}
    return Stated(step, cost, shocks, dict.fromkeys("abcdef", levels), dict.fromkeys("uvwxyz", 2), 0.99, by_hand)


def substitutes(scale: float) -> Stated:
    """Two products that keep for two days. Those who find no B take A."""
    size = max(round(11 * scale ** (1 / 6)), 3)
    demands, probabilities = cut_poisson(21, 5)

    def left_over(stock: Any, demand: Any) -> tuple[np.ndarray, np.ndarray]:
        b = stock[2] + stock[3] - demand[1]
        return stock[0] + stock[1] - demand[0] + np.minimum(b, 0), b

    def step(stock: Any, order: Any, demand: Any) -> tuple[np.ndarray, ...]:
        a, b = left_over(stock, demand)
        return order[0], np.clip(a, 0, stock[0]), order[1], np.clip(b, 0, stock[2])

    def cost(stock: Any, order: Any, demand: Any) -> np.ndarray:
        a, b = left_over(stock, demand)
        return 0.5 * (order[0] + order[1]) - (sum(stock) - np.maximum(a, 0) - np.maximum(b, 0))

    def by_hand() -> tuple[np.ndarray, Any, np.ndarray]:
        """Its axes are in another order: both old stocks, which move together, and then both new ones."""
        old_a, old_b, new_a, new_b, *demand = mesh(size, size, size, size, 21, 21)
        stock = new_a, old_a, new_b, old_b
        _, a, _, b = step(stock, (0, 0), demand)
        weights = np.outer(probabilities, probabilities).ravel()
        matrix = matrix_of((a * size + b).reshape(size**4, -1), weights, size**2)
        costs = (cost(stock, (0, 0), demand).reshape(size**4, -1) @ weights)[:, None] + 0.5 * sum(
            mesh(size, size)
        ).ravel()
        after = np.arange(size**6, dtype=np.int32)
        return after.reshape([size] * 6), ipi.kron(matrix, size**2), costs.reshape([size] * 6)

    states = dict.fromkeys(("new_a", "old_a", "new_b", "old_b"), size)
    shocks = dict.fromkeys("ab", (demands, probabilities))
    return Stated(step, cost, shocks, states, {"a": size, "b": size}, 0.99, by_hand)


def fishery(scale: float) -> Stated:
    def step(fish: np.ndarray, share: np.ndarray, year: np.ndarray) -> np.ndarray:
        return year * 200 * fish * (1 - share) / (100 + fish * (1 - share))

    years = {"year": (np.linspace(0.7, 1.3, 15), np.full(15, 1 / 15))}
    axes = {"fish": np.linspace(0, 200, max(round(4000 * scale), 9))}, {"share": np.linspace(0, 1, 200)}
    return Stated(step, lambda fish, share, year: -fish * share, years, *axes, 0.95, interpolate=True)


def pendulum(scale: float) -> Stated:
    def step(now: Any, torque: np.ndarray, _: Any) -> tuple[np.ndarray, np.ndarray]:
        speed = np.clip(now.speed + 0.05 * (torque - 9.81 * np.sin(now.angle)), -8, 8)
        return (now.angle + 0.05 * speed) % (2 * np.pi), speed

    side = max(round(300 * scale**0.5), 9)
    states = {"angle": np.linspace(0, 2 * np.pi, side), "speed": np.linspace(-8, 8, side)}
    torques = {"torque": np.linspace(-3, 3, 9)}
    return Stated(step, lambda now, u, _: np.cos(now.angle), {}, states, torques, 0.95, interpolate=True)


def queues(scale: float) -> Stated:
    """Two in tandem, with one event in each step."""
    most = max(round(300 * scale**0.5), 5)

    def probabilities(queue: Any, speed: Any) -> list[np.ndarray]:
        first, second = 0.1 * (1 + speed.a) * (queue.first > 0), 0.1 * (1 + speed.b) * (queue.second > 0)
        return [0.2, first, second, 0.8 - first - second]

    def step(queue: Any, speed: Any, event: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, second = queue.first + (event == 0) - (event == 1), queue.second + (event == 1) - (event == 2)
        return np.minimum(first, most), np.minimum(second, most)

    def cost(queue: Any, speed: Any, _: np.ndarray) -> np.ndarray:
        return queue.first + 2 * queue.second + 3.0 * (speed.a**2 + speed.b**2)

    states, speeds = dict.fromkeys(("first", "second"), most + 1), dict.fromkeys("ab", 3)
    return Stated(step, cost, {"event": (range(4), probabilities)}, states, speeds, 0.99)


STRUCTURED = (rental, perishable, delayed_orders, savings, reservoir, three_products, six_parts, substitutes)
UNSTRUCTURED = (fishery, pendulum, queues)
