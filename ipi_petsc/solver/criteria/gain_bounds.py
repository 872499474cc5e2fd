"""Proven bounds on the gains of classes that no pair leaves, and on their scales.

For any bias h, the least advantage g + Ph - h in a class is below the gain of every policy, and the greatest advantage
of a policy's pairs is above that policy's gain. A gain's *scale* is the long-run average of |cost| under the policy.

These are the bounds of A. R. Odoni, On finding the maximal gain for Markov decision processes, Operations Research 17,
1969.
"""

import copy
import functools

import numpy as np

from ipi_petsc.errors import TooLargeToExpand
from ipi_petsc.graph.end_components import end_components
from ipi_petsc.graph.reach import Graph
from ipi_petsc.kernels.attraction import UNREACHED
from ipi_petsc.kernels.rows import EPS, SMALLEST_NORMAL
from ipi_petsc.model.model import Model
from ipi_petsc.solver.criteria.base_value import UNDERFLOW, BaseValue, correction
from ipi_petsc.solver.criteria.classes import Classes
from ipi_petsc.solver.criteria.long_run import Chain
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.scales import least_scales, may_reach
from ipi_petsc.solver.outer.tolerance import Tolerance
from ipi_petsc.solver.run import Run

_MOST_CANDIDATES = 3
_SCALE_KILLING_RATE = 1e-6


class GainBounds:
    """``low`` and ``high``, for each class. ``high`` and ``scales``, a lower bound, are those of ``policy``.

    ``rests`` marks the classes in which that policy ends up paying nothing. Methods are collective.
    """

    def __init__(self, run: Run, model: Model, classes: Classes, rtol: float) -> None:
        self._run = run
        self._model = model
        self._classes = classes
        self.rtol = rtol
        # A promise of monotonicity is checked only at the last bias, so then no other bias may bound the gain.
        self._remembers_low = model.search.is_exhaustive
        self.low = np.full(classes.number, -np.inf)
        if self._remembers_low:
            self.low = classes.least(model.pairs.costs_of(model.pairs.cheapest_pairs()))
        self._cancelling: tuple[np.ndarray, np.ndarray] | None = None  # a policy, and its scales where payoffs cancel

    def widths(self, times_rtol: float, scales: np.ndarray | None = None) -> np.ndarray:
        """How far apart the bounds may be, for so many times the tolerance."""
        scales = self.scales if scales is None else scales
        return np.maximum(times_rtol * self.rtol * scales, 2 * (self._run.settings.atol or 0.0))

    def are_close(self, times_rtol: float) -> bool:
        return bool((self.high - self.low <= self.widths(times_rtol)).all())

    def measure(self, below: np.ndarray, above: np.ndarray, policy: np.ndarray) -> None:
        """From bounds on each state's least advantage, and on that of its pair in ``policy``."""
        classes = self._classes
        costs = self._model.pairs.costs_of(policy)
        self.policy = policy
        self._above = above
        self.low = np.fmax(self.low if self._remembers_low else -np.inf, classes.least(below))
        self.high = np.fmin(classes.greatest(above), classes.greatest(costs))
        self._least_scales = classes.least(np.abs(costs))
        self.rests = np.zeros(classes.number, bool)
        has_no_scale_yet = (self.low <= 0) & (self.high >= 0) & (self._least_scales == 0)
        if not has_no_scale_yet.any():
            return
        self.rests = self._comes_to_rest()
        self.high[self.rests] = 0.0
        has_both_signs = (classes.least(costs) < 0) & (classes.greatest(costs) > 0)
        if (has_no_scale_yet & ~self.rests & has_both_signs).any():
            self._least_scales = np.maximum(self._least_scales, self._scales_where_payoffs_cancel())

    @property
    def scales(self) -> np.ndarray:
        """Where the policy comes to rest, and so has no scale, the least payoff that is not 0 stands in."""
        scales = np.maximum(np.maximum(self.low, -self.high), self._least_scales)
        return np.maximum(np.where(self.rests, self._least_payoffs, scales) if self.rests.any() else scales, UNDERFLOW)

    @functools.cached_property
    def _least_payoffs(self) -> np.ndarray:
        sizes = self._model.pairs.least(lambda block: np.where(block.costs == 0, np.inf, np.abs(block.costs)))[1]
        return np.nan_to_num(self._classes.least(sizes), posinf=0.0)

    def _comes_to_rest(self) -> np.ndarray:
        """Whether the policy ends up, for sure, where it pays nothing ever again."""
        with Iterate(self._model, self.policy) as iterate:
            return self._classes.all(may_reach(iterate, least_scales(iterate) == 0))

    def _scales_where_payoffs_cancel(self) -> np.ndarray:
        """A lower bound on the gain of |cost|, from a rough bias for it."""
        if self._cancelling is None or self._model.comm.any((self._cancelling[0] != self.policy).any()):
            chain = self._model.restricted_to(self.policy).repriced(lambda block: np.abs(block.costs))
            discount = 1 - _SCALE_KILLING_RATE
            totals = self._run.helper().solve(chain.with_discount(discount), Tolerance(None, 1e-2), None).value
            self._cancelling = (
                self.policy,
                self._classes.least(BaseValue(chain, discount * totals).advantages().least()),
            )
        return self._cancelling[1]

    def tighten(self, bias: BaseValue, gains: np.ndarray, margins: np.ndarray, killing_rate: float) -> None:
        """With a bias for each bound, whose advantages keep ``margins`` from the estimated ``gains``.

        A margin costs its state's share of the time. So the rounding of a state that is seldom visited does no harm.
        """
        below = copy.copy(bias)
        above = copy.copy(bias)
        above.negate(self._model.restricted_to(self.policy).repriced(lambda block: -block.costs))
        only_policy = np.arange(len(self.policy))
        self.low = np.fmax(self.low, self._lower_bound(below, self.policy, gains, margins, killing_rate))
        self.high = np.fmin(self.high, -self._lower_bound(above, only_policy, -gains, margins, killing_rate))

    def _lower_bound(
        self, bias: BaseValue, policy: np.ndarray, gains: np.ndarray, margins: np.ndarray, killing_rate: float
    ) -> np.ndarray:
        classes = self._classes
        found = bias.advantages()
        low = np.full(len(gains), -np.inf)
        for _ in range(_MOST_CANDIDATES):
            wanted_gaps = classes.at_states(gains, found.of_policy(policy).values) + margins
            solved = correction(self._run.helper(), found.as_costs(-wanted_gaps), margins / 4, killing_rate, policy)
            bias.add((1 - killing_rate) * solved.value)
            found = bias.advantages()
            policy = solved.policy
            low = np.fmax(low, classes.least(found.least()))
            if (gains - low <= 2 * classes.least(margins)).all() or not solved.converged:
                break
        return low

    def reroute(self, widths: np.ndarray) -> None:
        """Lead the states that the policy keeps from its best cycles there, if that brings the bounds this close.

        The gain is then that of those cycles alone. For one rank.
        """
        model, classes = self._model, self._classes
        chain = Graph(model.restricted_to(self.policy).whole())
        cycles = end_components(chain, chain.all_pairs())
        of_cycles = Classes(model.comm, cycles.labels, cycles.number)
        highs = of_cycles.at_states(of_cycles.greatest(self._above), np.inf)
        is_best = highs <= classes.at_states(self.low + widths, -np.inf)
        if classes.all(~is_best).any() or np.array_equal(is_best, cycles.labels >= 0):
            return
        graph = Graph(model.whole())
        policy = self.policy.copy()
        allowed = graph.pairs_of(classes.labels >= 0)
        depths = graph.depths(chain.may_reach(is_best, chain.all_pairs()), allowed)
        if classes.all(depths < UNREACHED).all():
            graph.descend(depths, allowed, policy)
            self.policy = policy
            self.high = classes.greatest(np.where(is_best, highs, -np.inf))
            self._least_scales = classes.least(np.where(is_best, np.abs(graph.pairs.costs[policy]), np.inf))

    def eliminate(self) -> None:
        """Find the policy's gain from its long-run shares, however stiff its chain. Without choices, that is all."""
        model = self._model
        labels = self._model.comm.concatenate(self._classes.labels)
        try:
            pairs = model.restricted_to(self.policy).all_pairs().expanded()
        except TooLargeToExpand:
            return
        chain = Chain(pairs.matrix(model.n_states))
        costs = model.signed(pairs.payoffs)
        shares, error = chain.shares(self._run, np.ones(chain.number, bool), 0.0, by_elimination=True)
        if error == np.inf:
            return
        gains, scales = (np.bincount(chain.labels + 1, shares * paid)[1:] for paid in (costs, np.abs(costs)))
        errors = (error + len(costs) * EPS) * scales + SMALLEST_NORMAL * np.abs(costs).sum()
        recurrent = np.flatnonzero((chain.labels >= 0) & (labels >= 0))

        def least_in_class(of_recurrent_classes: np.ndarray) -> np.ndarray:
            least = np.full(self._classes.number, np.inf)
            np.minimum.at(least, labels[recurrent], of_recurrent_classes[chain.labels[recurrent]])
            return least

        self.high = np.minimum(self.high, -least_in_class(-gains - errors))
        self._least_scales = np.maximum(self._least_scales, least_in_class(scales - errors))
        if not model.has_choices():
            self.low = np.maximum(self.low, least_in_class(gains - errors))
