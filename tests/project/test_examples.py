"""The models of docs/examples.md, against solves that use nothing of ours."""

import itertools
import math

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.stats import poisson

import ipi_petsc as ipi
from commands import ROOT
from reference import assert_close
from tests.project.test_docs import blocks_of

pytestmark = pytest.mark.slow


def example(name):
    (text,) = [text for _, _, text in blocks_of(ROOT / "docs/examples.md") if f"\n{name} = ipi.MDP" in text]
    assert len([line for line in text.splitlines() if line]) <= 15
    exec(text, names := {"np": np, "ipi": ipi, "poisson": poisson})
    return names[name]


def assert_is_fixed_point(solution, backed_up, discount):
    """So the value is within 1e-8 of its size from the optimum."""
    assert np.abs(backed_up.ravel() - solution.value).max() <= 1e-8 * (1 - discount) * np.abs(solution.value).max()


def test_the_car_rental():
    def site(asking, returning):
        asked, back = (poisson.pmf(range(12), mean) / poisson.cdf(11, mean) for mean in (asking, returning))
        moves, income = np.zeros((21, 21)), np.zeros(21)
        for cars, i, j in itertools.product(range(21), range(12), range(12)):
            moves[cars, min(cars - min(cars, i) + j, 20)] += asked[i] * back[j]
            income[cars] += asked[i] * back[j] * 10 * min(cars, i)
        return moves, income

    solution, (first, second) = ipi.solve(example("rental")), (site(3, 3), site(4, 2))
    morning = np.add.outer(first[1], second[1]) + 0.9 * first[0] @ solution.value.reshape(21, 21) @ second[0].T
    best = [
        max(morning[min(i - k, 20), min(j + k, 20)] - 2 * abs(k) for k in range(-min(j, 5), min(i, 5) + 1))
        for i, j in itertools.product(range(21), repeat=2)
    ]
    assert_is_fixed_point(solution, np.array(best), 0.9)


def test_the_stock_that_spoils():
    solution, chances = ipi.solve(example("perishable")), poisson.pmf(range(25), 5) / poisson.cdf(24, 5)
    value, q = solution.value.reshape(13, 13, 13), np.zeros((13, 13, 13, 13))
    for stock, demand in itertools.product(np.ndindex(13, 13, 13), range(25)):
        left, wanted = [], demand
        for units in stock:
            left.append(units - min(units, wanted))
            wanted -= min(units, wanted)
        today = 0.2 * sum(stock) + 10 * wanted + 7 * left[0]
        q[stock] += chances[demand] * (3 * np.arange(13) + today + 0.99 * value[left[1], left[2]])
    assert_is_fixed_point(solution, q.min(axis=-1), 0.99)


def test_the_admission_queue():
    def profit(casual_below, regular_below):
        jobs = np.arange(21)
        casual, regular = 0.6 * (jobs < casual_below), 0.5 * (jobs < regular_below)
        shares = np.cumprod([1, *(casual + regular)[:-1]])
        return shares @ (6 * casual + 15 * regular - jobs) / shares.sum()

    best = max(itertools.product(range(21), repeat=2), key=lambda limits: profit(*limits))
    table = ipi.solve(example("queue"), criterion="average").to_frame()
    assert_close(table.gain.to_numpy(), np.full(21, profit(*best)))
    assert (table.casual.sum(), table.regular.sum()) == best


def test_the_fishery():
    solution, fish = ipi.solve(example("fishery")), np.linspace(0, 150, 301)
    caught = np.outer(fish, np.linspace(0, 1, 201))
    grown = 200 * (fish[:, None] - caught) / (100 + fish[:, None] - caught)
    later = sum(p * np.interp(year * grown, fish, solution.value) for year, p in ((0.7, 0.25), (1, 0.5), (1.3, 0.25)))
    assert_is_fixed_point(solution, (caught + 0.95 * later).max(axis=1), 0.95)
    escapement = 100 * (math.sqrt(2 * 0.95) - 1)  # Reed's constant one
    assert np.abs(solution.to_frame().query("fish > 50").eval("fish * (1 - share)") - escapement).max() < 1.5


def test_the_pendulum():
    solution, axes = ipi.solve(example("pendulum")), (np.linspace(0, 2 * np.pi, 121), np.linspace(-8, 8, 121))
    angle, speed, torque = np.meshgrid(*axes, np.arange(-3, 4), indexing="ij")
    faster = speed + (torque - 9.81 * np.sin(angle)) / 20
    between = RegularGridInterpolator(axes, solution.value.reshape(121, 121))
    later = between((np.mod(angle + faster / 20, 2 * np.pi), faster.clip(-8, 8)))
    q = 2 * np.cos(angle / 2) ** 2 + (speed**2 + torque**2) / 100 + 0.99 * later
    assert_is_fixed_point(solution, q.min(axis=-1), 0.99)
