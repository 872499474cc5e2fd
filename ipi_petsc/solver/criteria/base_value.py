"""An undiscounted model's value, kept to twice the digits, and the solves that correct it.

This is iterative refinement (N. J. Higham, Accuracy and Stability of Numerical Algorithms, 2nd edition, SIAM, 2002,
chapter 12). With the advantages at a *base* V as its costs, a model has the optimal value V* - V. Discounting that
model slightly, by a *killing rate* 1 - γ, keeps every policy's system regular and does not move the fixed point.
"""

from typing import NamedTuple

import numpy as np

from ipi_petsc.kernels.rows import EPS, SMALLEST_NORMAL
from ipi_petsc.model.model import Model
from ipi_petsc.model.storage.store import PairList
from ipi_petsc.runtime.layout import with_ghosts
from ipi_petsc.solver.outer.bellman import Bellman
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.scales import scales_of_all, working_sizes
from ipi_petsc.solver.outer.tolerance import Allowances
from ipi_petsc.solver.run import Lift, Run, Solved

LEAST_KILLING_RATE = 4 * EPS
UNDERFLOW = 1e-280  # no scale counts as less, so that a small share of it is still a normal number
LEAST_MARGIN = 100 * SMALLEST_NORMAL
_ALIKE = 1e4  # allowances within this factor need no units


class PairAdvantages(NamedTuple):
    """For each of some pairs."""

    values: np.ndarray  # g + Σ p (V' - V)
    terms: np.ndarray  # |g| + Σ p |V' - V|, or a little more
    errors: np.ndarray  # from rounding, here and in the sums that made a reduced model's numbers


class Advantages:
    """Of a model's pairs at a base, worked out in differences when they are asked for."""

    def __init__(self, model: Model, parts: np.ndarray) -> None:
        self._model = model
        self._drifts = model.rows.drifts(parts)
        self._last: tuple[PairList, np.ndarray] | None = None

    def _values_and_terms(self, block: PairList) -> np.ndarray:
        """A model that lists its pairs has one block, which is therefore worked out only once."""
        if self._last is None or self._last[0] is not block:
            found = self._drifts(block)
            found[0] += block.costs
            found[1] += np.abs(block.costs)
            self._last = block, found
        return self._last[1]

    def _with_errors(self, found: np.ndarray) -> PairAdvantages:
        values, terms = found
        errors = self._model.rows.rounding.of_gap_in_differences * terms
        np.maximum(errors, SMALLEST_NORMAL, out=errors, where=terms > 0)
        return PairAdvantages(values, terms, errors)

    def of_all_pairs(self) -> PairAdvantages:
        """For a model that lists them."""
        return self._with_errors(self._values_and_terms(self._model.pairs.listed()))

    def of_policy(self, policy: np.ndarray) -> PairAdvantages:
        return self._with_errors(self._model.pairs.at(policy, self._values_and_terms))

    def greedy_policy(self) -> np.ndarray:
        return self._model.search.least(self._model.pairs, lambda block: self._values_and_terms(block)[0])[0]

    def least(self) -> np.ndarray:
        """A lower bound on each own state's least advantage."""

        def lower_bounds(block: PairList) -> np.ndarray:
            found = self._with_errors(self._values_and_terms(block))
            lows = found.values - found.errors
            lows[np.isnan(lows)] = -np.inf
            return lows

        return self._model.search.least(self._model.pairs, lower_bounds)[1]

    def as_costs(self, offsets: np.ndarray) -> Model:
        """The model whose costs are the advantages plus an offset for each own state."""
        return self._model.repriced(lambda block: self._values_and_terms(block)[0] + block.at_pairs(offsets))


class BaseValue:
    """This rank's part of V, as ``value`` and what its rounding left over."""

    def __init__(self, model: Model, start: np.ndarray | float = 0.0) -> None:
        self.model = model
        self._rest = np.zeros(len(model.owned))
        self.value = self._rest + start

    def add(self, correction: np.ndarray) -> None:
        total, lost = _two_sum(self.value, correction)
        self.value, self._rest = _two_sum(total, lost + self._rest)

    def clear(self, states: np.ndarray) -> None:
        self.value[states] = self._rest[states] = 0.0

    def negate(self, model: Model) -> None:
        """And go on with this model, whose costs are negated too."""
        self.model = model
        self.value = -self.value
        self._rest = -self._rest

    def minus(self, other: np.ndarray) -> np.ndarray:
        return (self.value - other) + self._rest

    def advantages(self) -> Advantages:
        """Collective."""
        parts = [with_ghosts(self.model.layout, part) for part in (self.value, self._rest)]
        return Advantages(self.model, np.column_stack(parts))


def _two_sum(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rounded sum, and exactly what rounding took from it (Knuth)."""
    with np.errstate(invalid="ignore", over="ignore"):
        total = first + second
        part = total - first
        return total, (first - (total - part)) + (second - part)


def correction(
    run: Run,
    model: Model,
    allowed: np.ndarray,
    killing_rate: float,
    policy: np.ndarray,
    lift: Lift | None = None,
    proper: np.ndarray | None = None,
    start: np.ndarray | float = 0.0,
) -> Solved:
    """Solve ``model`` under that slight discount, until each state's gap is within ``allowed``. Collective."""
    greatest, negated_least = model.comm.max(allowed.max(initial=0.0), -allowed.min(initial=np.inf))
    needs_units = run.settings.method == "auto" and greatest / _ALIKE > -negated_least
    discounted = model.with_discount(1 - killing_rate)
    first_value = start + np.zeros(len(allowed))
    proper = None if killing_rate else proper  # under any discount, every policy has a regular system
    return run.solve(discounted, Allowances(allowed, needs_units), first_value, lift, proper, policy)


def scales_at(model: Model, value: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lower bounds on the states' scales if ``value`` is the policy's, and the states that pay nothing. Collective."""
    with Iterate(model, policy) as iterate:
        iterate.set_value(value)
        Bellman(iterate).apply_policy()
        sizes, is_free = scales_of_all(iterate, working_sizes(iterate))
    return sizes.of_states / 2, is_free


def greatest_share(model: Model, numbers: np.ndarray, scales: np.ndarray) -> float:
    """The largest ratio of a number's modulus to its scale, on any rank. Collective."""
    with np.errstate(over="ignore", invalid="ignore"):
        share = np.max(np.abs(numbers) / np.maximum(scales, UNDERFLOW), initial=0.0)
    return model.comm.max(np.inf if np.isnan(share) else share)[0]
