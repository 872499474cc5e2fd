"""An undiscounted model's value, kept to twice the digits, and the solves that correct it.

With the advantages of a centre V as its costs, a model has the optimal value V* - V. Discounting that model by a small
*leak* keeps every policy's system regular, and does not move the fixed point.
"""

from contextlib import closing
from typing import NamedTuple

import numpy as np

from ipi_petsc.kernels import bellman
from ipi_petsc.kernels.differences import drifts
from ipi_petsc.kernels.rows import EPS, SMALLEST_NORMAL
from ipi_petsc.model.mdp import MDP
from ipi_petsc.runtime.layout import GhostedVector
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.scales import scales_of_all, working_sizes
from ipi_petsc.solver.outer.tolerance import Allowances
from ipi_petsc.solver.run import Lift, Outcome, Run

LEAST_LEAK = 4 * EPS
UNDERFLOW = 1e-280  # no scale counts as less, so that a small share of it is still a normal number
LEAST_MARGIN = 100 * SMALLEST_NORMAL
_ALIKE = 1e4  # allowances within this factor need no units


class Advantages(NamedTuple):
    """For each own pair."""

    values: np.ndarray  # g + Σ p (V' - V)
    terms: np.ndarray  # |g| + Σ p |V' - V|, or a little more
    errors: np.ndarray  # from rounding, here and in the sums that made a reduced model's numbers

    def least(self, model: MDP) -> np.ndarray:
        """A lower bound on each own state's least advantage."""
        lows = self.values - self.errors
        lows[np.isnan(lows)] = -np.inf
        return lows[least_pairs(model, lows)]


class Centre:
    """This rank's part of V, as ``value`` and what its rounding left over."""

    def __init__(self, model: MDP, start: np.ndarray | float = 0.0) -> None:
        self.model = model
        self._rest = np.zeros(len(model.owned_states))
        self.value = self._rest + start

    def add(self, correction: np.ndarray) -> None:
        total, lost = _two_sum(self.value, correction)
        self.value, self._rest = _two_sum(total, lost + self._rest)

    def clear(self, states: np.ndarray) -> None:
        self.value[states] = self._rest[states] = 0.0

    def negate(self, model: MDP) -> None:
        """And go on with this model, whose costs are negated too."""
        self.model, self.value, self._rest = model, -self.value, -self._rest

    def minus(self, other: np.ndarray) -> np.ndarray:
        return (self.value - other) + self._rest

    def advantages(self) -> Advantages:
        """Collective."""
        rows, layout = self.model.rows, self.model.layout
        parts = np.empty((layout.n_columns, 2))
        with closing(GhostedVector(layout)) as vector:
            for column, part in enumerate((self.value, self._rest)):
                vector.own[:] = part
                vector.update()
                parts[:, column] = vector.columns
        values, terms = np.empty(len(rows.costs)), np.empty(len(rows.costs))
        drifts(rows.pair_start, *rows.csr, rows.row_of, parts, layout.offset, values, terms)
        values += rows.costs
        terms += np.abs(rows.costs)
        errors = (rows.longest_row + 6) * EPS * terms
        np.maximum(errors, SMALLEST_NORMAL, out=errors, where=terms > 0)
        return Advantages(values, terms, errors)


def _two_sum(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rounded sum, and exactly what rounding took from it (Knuth)."""
    with np.errstate(invalid="ignore", over="ignore"):
        total = first + second
        part = total - first
        return total, (first - (total - part)) + (second - part)


def correction(
    run: Run,
    model: MDP,
    costs: np.ndarray,
    allowed: np.ndarray,
    leak: float,
    policy: np.ndarray,
    lift: Lift | None = None,
    proper: np.ndarray | None = None,
    start: np.ndarray | float = 0.0,
) -> Outcome:
    """Solve ``model`` with these costs, until each state's gap is within ``allowed``. Collective."""
    shifted = model.with_own_costs(costs).with_discount(1 - leak)
    greatest, negated_least = model.comm.max(allowed.max(initial=0.0), -allowed.min(initial=np.inf))
    tolerance = Allowances(allowed, run.settings.method == "auto" and greatest / _ALIKE > -negated_least)
    return run.stage(shifted, tolerance, start + np.zeros(len(allowed)), lift, None if leak else proper, policy)


def at_pairs(model: MDP, of_states: np.ndarray) -> np.ndarray:
    return np.repeat(of_states, np.diff(model.rows.pair_start))


def least_pairs(model: MDP, of_pairs: np.ndarray) -> np.ndarray:
    """For each own state, the pair with the least of these numbers."""
    pairs = np.empty(len(model.owned_states), np.int64)
    bellman.cheapest_pairs(model.rows.pair_start, of_pairs, pairs)
    return pairs


def scales_at(model: MDP, value: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lower bounds on the states' scales if ``value`` is the policy's, and the states that pay nothing. Collective."""
    with closing(Iterate(model, skipping=False)) as iterate:
        iterate.value[:], iterate.policy[:] = value, policy
        iterate.apply_policy()
        sizes, is_free = scales_of_all(iterate, working_sizes(iterate))
    return sizes.of_states / 2, is_free


def greatest_share(model: MDP, numbers: np.ndarray, scales: np.ndarray) -> float:
    """Of the moduli, on any rank. Collective."""
    with np.errstate(over="ignore", invalid="ignore"):
        share = np.max(np.abs(numbers) / np.maximum(scales, UNDERFLOW), initial=0.0)
    return model.comm.max(np.inf if np.isnan(share) else share)[0]
