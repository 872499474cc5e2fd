"""Totals and probabilities of long processes, against our own solve at γ = 1 - 1e-6."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import ipi_petsc as ipi
from bench.timing import print_row, side_by_side

sys.path.append(str(Path(__file__).parents[2] / "tests/support"))
from families import lake, slippery_grid, walk  # the tests check the answers on these


def _questions(n: int) -> Iterator[tuple[str, ipi.MDP, str, Any]]:
    side, states = round(n**0.5), np.arange(n)

    def walks(*downs: float, absorbing: bool = False) -> list[Any]:
        return [walk(np.full(n, down), absorbing=absorbing) for down in downs]

    yield "queue, cheap drift away", ipi.MDP(walks(0.3, 0.6), np.add.outer(states, [0, 5]), 1), "total", [0]
    yield "fair walk, or drift away", ipi.MDP(walks(0.4, 0.5), np.ones((n, 1)) * [1, 2], 1), "total", [0]
    ruin = ipi.MDP(walks(0.4, 0.6, absorbing=True), np.ones(n), 1)
    yield "ruin, greatest", ruin, "max_reach", [0]
    yield "ruin, least", ruin, "min_reach", [0]
    matrices, is_hole = slippery_grid(side, holes=0.01)
    grid = ipi.MDP(matrices, np.ones(side**2), 1)
    yield "slippery grid, greatest", grid, "max_reach", [0]
    yield "slippery grid, least", grid, "min_reach", [0]
    yield "slippery grid, steps", grid, "total", [0, *np.flatnonzero(is_hole)]
    yield "lake", ipi.MDP(lake(side)[0], np.ones(side**2), 1), "max_reach", [side**2 - 1]


def _discounted(mdp: ipi.MDP, criterion: str, target: Any) -> ipi.MDP:
    """For a probability, arriving pays 1."""
    if criterion != "total":
        arriving = mdp.to_pairs()[2] @ np.isin(np.arange(mdp.n_states), target)
        mdp = mdp.with_rewards(arriving) if criterion == "max_reach" else mdp.with_costs(arriving)
    return mdp.with_discount(1 - 1e-6)


def undiscounted(scale: float) -> None:
    """Each method against itself. pi gets a tenth of the states, since it factors a matrix in every step."""
    print_row("question", "auto, s", "over γ = 1 − 1e-6", "pi, s", "over γ = 1 − 1e-6", is_header=True)
    for both in zip(_questions(round(100_000 * scale)), _questions(round(10_000 * scale)), strict=True):
        cells = []
        for method, (_, mdp, criterion, target) in zip(("auto", "pi"), both, strict=True):
            exact = partial(ipi.solve, mdp, method, criterion=criterion, target=target)
            near = partial(ipi.solve, _discounted(mdp, criterion, target), method, target=target)
            own, other = side_by_side(exact, near, repeats=1)
            cells += [f"{own:.3g}", f"{own / other:.1f}"]
        print_row(both[0][0], *cells)
