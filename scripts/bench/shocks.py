"""Building models by ``from_shocks``: the time beyond the user's own functions, and the memory."""

import math
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import poisson

import ipi_petsc as ipi
from bench.contenders import resident_bytes, restart_peak
from bench.timing import print_row


class Stated(NamedTuple):
    step: Callable[..., Any]
    cost: Callable[..., Any]
    shocks: dict[str, Any]
    states: dict[str, Any]
    actions: dict[str, Any]
    interpolate: bool = False


def _poisson(count: int, mean: float) -> tuple[range, np.ndarray]:
    return range(count), poisson.pmf(range(count), mean) / poisson.cdf(count - 1, mean)


def rental(scale: float) -> Stated:
    most = max(round(30 * scale**0.5), 5)

    def step(cars: Any, move: np.ndarray, day: Any) -> tuple[np.ndarray, np.ndarray]:
        north, south = np.maximum(cars.north - move - day.a, 0), np.maximum(cars.south + move - day.b, 0)
        return np.minimum(north + day.c, most), np.minimum(south + day.d, most)

    def cost(cars: Any, move: np.ndarray, day: Any) -> np.ndarray:
        return 2 * abs(move) - 10 * (np.minimum(cars.north - move, day.a) + np.minimum(cars.south + move, day.b))

    shocks = {name: _poisson(12, mean) for name, mean in zip("abcd", (3, 4, 3, 2), strict=True)}
    return Stated(step, cost, shocks, {"north": most + 1, "south": most + 1}, {"move": range(-5, 6)})


def perishable(scale: float) -> Stated:
    size = max(round(30 * scale**0.25), 3)

    def step(stock: Any, order: np.ndarray, demand: np.ndarray) -> tuple[np.ndarray, ...]:
        middle = np.clip(stock.old + stock.middle - demand, 0, stock.middle)
        return middle, np.clip(sum(stock) - demand, 0, stock.new), order

    def cost(stock: Any, order: np.ndarray, demand: np.ndarray) -> np.ndarray:
        return 3 * order + 10 * np.maximum(demand - sum(stock), 0) + 7 * np.maximum(stock.old - demand, 0)

    return Stated(
        step, cost, {"demand": _poisson(40, 12)}, dict.fromkeys(("old", "middle", "new"), size), {"order": size}
    )


def fishery(scale: float) -> Stated:
    def step(fish: np.ndarray, share: np.ndarray, year: np.ndarray) -> np.ndarray:
        return year * 200 * fish * (1 - share) / (100 + fish * (1 - share))

    years = {"year": (np.linspace(0.7, 1.3, 15), np.full(15, 1 / 15))}
    axes = {"fish": np.linspace(0, 150, max(round(4000 * scale), 9))}, {"share": np.linspace(0, 1, 200)}
    return Stated(step, lambda fish, share, year: -fish * share, years, *axes, interpolate=True)


def pendulum(scale: float) -> Stated:
    def step(now: Any, torque: np.ndarray, _: Any) -> tuple[np.ndarray, np.ndarray]:
        speed = now.speed + 0.05 * (torque - 9.81 * np.sin(now.angle))
        return (now.angle + 0.05 * speed) % (2 * np.pi), speed

    side = max(round(700 * scale**0.5), 9)
    states = {"angle": np.linspace(0, 2 * np.pi, side), "speed": np.linspace(-8, 8, side)}
    return Stated(step, lambda now, u, _: np.cos(now.angle), {}, states, {"torque": np.linspace(-3, 3, 9)}, True)


def _built(stated: Stated) -> tuple[ipi.MDP, float, float]:
    """And the seconds in all, and in the model's functions."""
    inside = 0.0

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*points: Any) -> Any:
            nonlocal inside
            began = time.perf_counter()
            returned = function(*points)
            inside += time.perf_counter() - began
            return returned

        return call

    began, axes = time.perf_counter(), {"state_space": stated.states, "action_space": stated.actions}
    mdp = ipi.MDP.from_shocks(
        timed(stated.step), stated.shocks, timed(stated.cost), interpolate=stated.interpolate, **axes
    )
    return mdp, time.perf_counter() - began, inside


def shocks(scale: float) -> None:
    columns = "pairs", "outcomes of each", "entries of each", "build, s", "our ns an outcome", "model, MB", "peak, MB"
    print_row("model", *columns, is_header=True)
    for state in (rental, perishable, fishery, pendulum):
        _built(state(0))
        stated, before = state(scale), restart_peak()
        mdp = _built(stated)[0]
        memory = f"{mdp.nbytes / 1e6:.0f}", f"{(resident_bytes('VmHWM') - before) / 1e6:.0f}"
        (pairs, entries), each = mdp.count(), math.prod(len(values) for values, _ in stated.shocks.values())
        del mdp
        runs = [_built(stated)[1:] for _ in range(3)]
        whole, ours = statistics.median(run[0] for run in runs), statistics.median(run[0] - run[1] for run in runs)
        sizes = f"{pairs:,}", f"{each:,}", f"{entries / pairs:.0f}"
        print_row(state.__name__, *sizes, f"{whole:.2f}", f"{1e9 * ours / pairs / each:.0f}", *memory)
