"""Proven bounds on the gains of classes that no pair leaves, and on their scales.

For any bias h, the least advantage g + Ph - h in a class is below the gain of every policy, and the greatest advantage
of a policy's pairs is above that policy's gain. A gain's *scale* is the long-run average of |cost| under the policy.
"""

import copy
import functools
from contextlib import closing

import numpy as np

from ipi_petsc.graph.end_components import end_components
from ipi_petsc.graph.reach import UNREACHED, Graph
from ipi_petsc.kernels.rows import EPS, SMALLEST_NORMAL
from ipi_petsc.model.mdp import MDP
from ipi_petsc.solver.criteria.centre import UNDERFLOW, Centre, at_pairs, correction, least_pairs
from ipi_petsc.solver.criteria.classes import Classes
from ipi_petsc.solver.criteria.long_run import Chain
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.scales import least_scales, may_reach
from ipi_petsc.solver.outer.tolerance import Tolerance
from ipi_petsc.solver.run import Run

_MOST_CANDIDATES = 3
_SCALE_LEAK = 1e-6


class GainBounds:
    """For each class. ``high`` and ``scales``, a lower bound, are those of ``policy``. Methods are collective."""

    def __init__(self, run: Run, model: MDP, classes: Classes) -> None:
        self._run, self._model, self._classes = run, model, classes
        self.low = classes.least(model.rows.costs[least_pairs(model, model.rows.costs)])
        self._mixed: tuple[np.ndarray, np.ndarray] | None = None  # a policy, and its scales where payoffs cancel

    def measure(self, below: np.ndarray, above: np.ndarray, policy: np.ndarray) -> None:
        """From bounds on each state's least advantage, and on that of its pair in ``policy``."""
        classes, costs = self._classes, self._model.rows.costs[policy]
        self.policy, self._above, self.low = policy, above, np.fmax(self.low, classes.least(below))
        self.high = np.fmin(classes.greatest(above), classes.greatest(costs))
        self._least_scales, self.rests = classes.least(np.abs(costs)), np.zeros(classes.number, bool)
        is_unclear = (self.low <= 0) & (self.high >= 0) & (self._least_scales == 0)
        if not is_unclear.any():
            return
        self.rests = self._comes_to_rest()
        self.high[self.rests] = 0.0
        if (is_unclear & ~self.rests & (classes.least(costs) < 0) & (classes.greatest(costs) > 0)).any():
            self._least_scales = np.maximum(self._least_scales, self._scales_where_payoffs_cancel())

    @property
    def scales(self) -> np.ndarray:
        """Where the policy comes to rest, and so has no scale, the least payoff that is not 0 stands in."""
        scales = np.maximum(np.maximum(self.low, -self.high), self._least_scales)
        return np.maximum(np.where(self.rests, self._least_payoffs, scales) if self.rests.any() else scales, UNDERFLOW)

    @functools.cached_property
    def _least_payoffs(self) -> np.ndarray:
        sizes = np.where(self._model.rows.costs == 0, np.inf, np.abs(self._model.rows.costs))
        return np.nan_to_num(self._classes.least(sizes[least_pairs(self._model, sizes)]), posinf=0.0)

    def _comes_to_rest(self) -> np.ndarray:
        """Whether the policy ends up, for sure, where it pays nothing ever again."""
        with closing(Iterate(self._model, skipping=False)) as iterate:
            iterate.policy[:] = self.policy
            return self._classes.all(may_reach(iterate, least_scales(iterate) == 0))

    def _scales_where_payoffs_cancel(self) -> np.ndarray:
        if self._mixed is None or self._model.comm.max((self._mixed[0] != self.policy).any())[0]:
            chain = self._model.restricted_to(self.policy)
            chain = chain.with_own_costs(np.abs(chain.rows.costs))
            totals = self._run.helper().stage(chain.with_discount(1 - _SCALE_LEAK), Tolerance(None, 1e-2), None).value
            found = Centre(chain, (1 - _SCALE_LEAK) * totals).advantages()
            self._mixed = self.policy, self._classes.least(found.least(chain))
        return self._mixed[1]

    def tighten(self, bias: Centre, gains: np.ndarray, margins: np.ndarray, leak: float) -> None:
        """With a bias for each bound, whose advantages keep ``margins`` from the estimated ``gains``.

        A margin costs its state's share of the time. So the rounding of a state that is seldom visited does no harm.
        """
        below, above, chain = copy.copy(bias), copy.copy(bias), self._model.restricted_to(self.policy)
        above.negate(chain.with_own_costs(-chain.rows.costs))
        self.low = np.fmax(self.low, self._floor(below, self.policy, gains, margins, leak))
        self.high = np.fmin(self.high, -self._floor(above, np.arange(len(self.policy)), -gains, margins, leak))

    def _floor(
        self, bias: Centre, policy: np.ndarray, gains: np.ndarray, margins: np.ndarray, leak: float
    ) -> np.ndarray:
        model, classes, found, low = bias.model, self._classes, bias.advantages(), np.full(len(gains), -np.inf)
        for _ in range(_MOST_CANDIDATES):
            costs = found.values - at_pairs(model, classes.at_states(gains, found.values[policy]) + margins)
            outcome = correction(self._run.helper(), model, costs, margins / 4, leak, policy)
            bias.add((1 - leak) * outcome.value)
            found, policy = bias.advantages(), outcome.policy
            low = np.fmax(low, classes.least(found.least(model)))
            if (gains - low <= 2 * classes.least(margins)).all() or not outcome.converged:
                break
        return low

    def reroute(self, widths: np.ndarray) -> None:
        """Lead the states that the policy keeps from its best cycles there, if that brings the bounds this close.

        The gain is then that of those cycles alone. For one rank.
        """
        labels, chain = self._classes.labels, Graph(self._model.rows.take_one_each(self.policy))
        cycles = end_components(chain, chain.all_pairs())
        of_cycles = Classes(self._model.comm, cycles.labels, cycles.number)
        highs = of_cycles.at_states(of_cycles.greatest(self._above), np.inf)
        is_best = highs <= self._classes.at_states(self.low + widths, -np.inf)
        if self._classes.all(~is_best).any() or np.array_equal(is_best, cycles.labels >= 0):
            return
        graph, policy = Graph(self._model.rows), self.policy.copy()
        allowed = graph.pairs_of(labels >= 0)
        depths = graph.depths(chain.depths(is_best, chain.all_pairs()) < UNREACHED, allowed)
        if self._classes.all(depths < UNREACHED).all():
            graph.descend(depths, allowed, policy)
            self.policy, self.high = policy, self._classes.greatest(np.where(is_best, highs, -np.inf))
            self._least_scales = self._classes.least(np.where(is_best, np.abs(self._model.rows.costs[policy]), np.inf))

    def eliminate(self) -> None:
        """Find the policy's gain from its long-run shares, however stiff its chain. Without choices, that is all."""
        model, labels = self._model, self._model.comm.concatenate(self._classes.labels)
        pairs = model.restricted_to(self.policy).all_pairs()
        chain, costs = Chain(pairs.matrix(model.n_states)), model.signed(pairs.payoffs)
        shares, error = chain.shares(self._run, np.ones(chain.number, bool), 0.0, by_elimination=True)
        if error == np.inf:
            return
        recurrent = np.flatnonzero((chain.labels >= 0) & (labels >= 0))
        gains, scales = (np.bincount(chain.labels + 1, shares * paid)[1:] for paid in (costs, np.abs(costs)))
        errors = (error + len(costs) * EPS) * scales + SMALLEST_NORMAL * np.abs(costs).sum()
        least = np.full((3, self._classes.number), np.inf)
        for row, numbers in zip(least, (gains - errors, -gains - errors, scales - errors), strict=True):
            np.minimum.at(row, labels[recurrent], numbers[chain.labels[recurrent]])
        self.high, self._least_scales = np.minimum(self.high, -least[1]), np.maximum(self._least_scales, least[2])
        if model.count()[0] == model.n_states:
            self.low = np.maximum(self.low, least[0])
