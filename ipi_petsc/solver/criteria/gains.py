"""The least average cost within classes of states that communicate, by a sequence of discounted solves.

Each round solves for a correction to the bias, with the advantages less the estimated gain as costs. That is a proximal
step: it keeps the fixed point, damps periodic chains, and gains a factor of about 1 - γ times the mixing time.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ipi_petsc.graph.end_components import EndComponents
from ipi_petsc.graph.reach import Graph
from ipi_petsc.kernels.rows import EPS
from ipi_petsc.model.mdp import MDP
from ipi_petsc.solver.criteria.centre import LEAST_MARGIN, Advantages, Centre, at_pairs, correction, least_pairs
from ipi_petsc.solver.criteria.classes import Classes
from ipi_petsc.solver.criteria.gain_bounds import GainBounds
from ipi_petsc.solver.criteria.reduction import Problem, Reduction
from ipi_petsc.solver.outer.stopping_rule import CUT_SHORT, Ending, early_ending
from ipi_petsc.solver.outer.tolerance import PROMISE, Tolerance
from ipi_petsc.solver.run import Lift, Outcome, Run

_FIRST_LEAK, _LEAST_LEAK = 1e-4, 1e-14  # 1 - γ
# A round that leaves more than the first share of the excess lowers the leak by the second. A fixed KSP can stall if
# the leak is lower than it need be.
_BOLD, _GENTLE, _STEADY = (1e-3, 1e-2), (0.2, 0.1), (1.0, 1.0)
_STIFF_LEAK = 1e-9  # below which a chain without choices is eliminated
_SWEEPING_LEAK = 0.02  # for the methods that need 1/(1 - γ) steps
_ROUND_GAIN, _SWEEPING_GAIN = 1e-4, 0.1  # what a round's solve must leave of the excess
_AIM = 10  # times rtol
_ROUNDINGS = 4
_PLAIN_ROOM = 16  # roundings that must fit between the bounds, or else the advantages are found in differences
_IDLE_ROUNDS = 2
_SLOW_CYCLES, _FEWEST_TO_REROUTE = 1e-2, 1000
_WALL = 1e200
_FAR_BELOW = 1e6  # times the terms of a class's home
UNSETTLED_BIAS = "; the bias is only approximate, since some states are seldom left"
TOO_STIFF = Ending("precision", "double precision cannot bring the bounds on the gain closer; gain_bounds still hold")


@dataclass
class Gains:
    low: np.ndarray  # for each class
    high: np.ndarray
    scales: np.ndarray
    bias: np.ndarray
    policy: np.ndarray
    ending: Ending


class GainSearch:
    """No pair of ``model`` leaves its class. The arrays are this rank's, and methods are collective."""

    def __init__(self, run: Run, model: MDP, classes: Classes, lift: Lift | None, rtol: float | None = None) -> None:
        self._run, self._model, self._classes, self._lift = run, model, classes, lift
        self._rtol = rtol or Tolerance(run.settings.atol, run.settings.rtol).rtol or 0.0
        self._is_sweeping = run.settings.method in ("vi", "opi")
        self._leak = _SWEEPING_LEAK if self._is_sweeping else _FIRST_LEAK
        self._bias, self._bounds = Centre(model), GainBounds(run, model, classes)
        self._found: Advantages | None = None  # of the bias, if they were found in differences

    def solve(self, start: np.ndarray | None, gives_up: Callable[[np.ndarray | None], bool] = lambda _: False) -> Gains:
        """``gives_up`` is asked if the classes may not communicate: with a policy on a hint, and else on evidence."""
        run, bounds, idle = self._run, self._bounds, 0
        ending = self._begin(start)
        is_far_apart = (bounds.high - bounds.low > 0.1 * np.maximum(-bounds.low, bounds.high)).any()
        if ending is None and is_far_apart and not self._is_close(_AIM) and gives_up(bounds.policy):
            return self._gains(Ending("stalled", ""))
        slow, factor = _STEADY if self._is_sweeping else _GENTLE if run.settings.method == "ipi" else _BOLD
        if start is None and run.settings.method != "ipi":
            self._leak *= factor
        while ending is None and self._excess.any() and (bounds.rests.any() or not self._is_close(_AIM)):
            excess, share = self._excess, self._share
            ending = self._round()
            shrinkage = np.max(self._excess[excess > 0] / excess[excess > 0])
            is_slow = min(shrinkage, self._share / share) > (0.999 if self._is_sweeping else 0.5)
            if ending is None and shrinkage > 0.5 and gives_up(None):
                return self._gains(Ending("stalled", ""))
            idle = idle + 1 if is_slow and (self._is_sweeping or self._leak <= _LEAST_LEAK) else 0
            if idle >= _IDLE_ROUNDS or (is_slow and self._leak < _STIFF_LEAK and self._is_chain_to_eliminate()):
                break
            if ending is None and shrinkage > _SLOW_CYCLES and self._may_reroute():
                bounds.reroute(self._widths(_AIM, bounds.scales))
            if shrinkage > slow:
                self._leak = max(self._leak * factor, _LEAST_LEAK)
        if ending and ending.status in CUT_SHORT:
            return self._gains(ending)
        # A gain of 0 has no scale, so it takes the graph to show that no policy does better.
        if (not self._is_close(_AIM) or (bounds.rests & (bounds.low < 0)).any()) and gives_up(None):
            return self._gains(Ending("stalled", ""))
        return self._gains(self._verdict(ending))

    def _begin(self, start: np.ndarray | None) -> Ending | None:
        if start is not None:
            self._bias.add(start)
            self._measure_in_differences(None)
            return early_ending(self._run.stop, False)
        tolerance = Tolerance(None, _SWEEPING_GAIN if self._is_sweeping else _FIRST_LEAK)
        first = self._model.with_own_costs(self._model.rows.costs).with_discount(1 - self._leak)
        return self._take_plain(self._run.stage(first, tolerance, None, self._lift), 0.0)

    def _round(self) -> Ending | None:
        run, model, classes, policy, lift = self._run, self._model, self._classes, self._bounds.policy, self._lift
        left = np.minimum(classes.at_states(self._excess, np.inf), self._share * self._terms)
        wanted = np.maximum((_SWEEPING_GAIN if self._is_sweeping else _ROUND_GAIN) * left, self._allowed / 2)
        if self._found is None:
            start = self._bias.value / (1 - self._leak)
            offsets = self._leak * start - self._expected_gaps
            costs = model.rows.costs + at_pairs(model, offsets)
            return self._take_plain(
                correction(run, model, costs, wanted, self._leak, policy, lift, start=start), offsets
            )
        costs = self._found.values - at_pairs(model, self._expected_gaps)
        lifted = (lambda value, pairs: lift(self._bias.value + value, pairs)) if lift else None
        outcome = correction(run, model, costs, wanted, self._leak, policy, lifted)
        self._bias.add((1 - self._leak) * outcome.value)
        self._measure_in_differences(outcome.policy)
        return self._ending_of(outcome)

    def _take_plain(self, outcome: Outcome, offsets: np.ndarray | float) -> Ending | None:
        """After a round that solved for the bias itself. Its last greedy step has the advantages, to few digits."""
        classes, bias, rows = self._classes, (1 - self._leak) * outcome.value, self._model.rows
        gaps, costs = outcome.best_q - offsets - bias, np.abs(rows.costs[outcome.policy])
        errors = (
            (rows.longest_row + 8)
            * EPS
            * (costs + np.abs(offsets) + 2 * classes.at_states(classes.greatest(np.abs(bias))))
        )
        self._bias, self._found = Centre(self._model, bias), None
        self._bounds.measure(gaps - errors, gaps + errors, outcome.policy)
        spans = self._bounds.high - self._bounds.low
        if (_PLAIN_ROOM * classes.greatest(errors) > np.maximum(spans, self._widths(_AIM, self._bounds.scales))).any():
            self._measure_in_differences(outcome.policy)
        else:  # the states of least bias are likely to be visited
            heights = bias - classes.at_states(classes.least(bias))
            self._estimate(gaps, costs + np.abs(heights), errors, heights)
        return self._ending_of(outcome)

    def _ending_of(self, outcome: Outcome) -> Ending | None:
        is_done = outcome.ending.status in ("converged", "precision")
        return early_ending(self._run.stop, False) if is_done else outcome.ending

    def _measure_in_differences(self, policy: np.ndarray | None) -> None:
        found = self._found = self._bias.advantages()
        policy = least_pairs(self._model, found.values) if policy is None else policy
        gaps, terms, errors = found.values[policy], found.terms[policy], found.errors[policy]
        self._bounds.measure(found.least(self._model), gaps + errors, policy)
        # The state of the least terms is the least disturbed by rounding, and likely to be visited.
        self._estimate(gaps, terms, errors, terms)

    def _estimate(self, gaps: np.ndarray, terms: np.ndarray, errors: np.ndarray, rarity: np.ndarray) -> None:
        """Take each gain from its class's *home*, the state of least ``rarity``, and see how far the others are off."""
        classes, bounds = self._classes, self._bounds
        is_home = rarity == classes.at_states(classes.least(rarity))

        def at_home(numbers: np.ndarray) -> np.ndarray:
            return classes.least(np.where(is_home, numbers, np.inf))

        self._home_terms = at_home(terms)
        self._estimates = np.where(bounds.rests, 0.0, at_home(gaps).clip(bounds.low, bounds.high))
        for _ in range(2):  # one part at a time, so that small differences near the home keep their digits
            self._bias.add(-classes.at_states(at_home(self._bias.value)))
        aims = self._widths(_AIM, np.maximum(bounds.scales, np.abs(self._estimates)))
        rounding = _ROUNDINGS * (errors + EPS**2 * np.abs(self._bias.value))
        self._allowed = np.maximum(np.maximum(classes.at_states(aims / 4, aims.max()), rounding), LEAST_MARGIN)
        self._expected_gaps = classes.at_states(self._estimates, gaps)
        beyond = np.abs(gaps - self._expected_gaps)
        beyond[beyond <= self._allowed] = 0.0
        self._terms = np.maximum(terms + np.abs(self._expected_gaps), LEAST_MARGIN)
        self._excess, self._share = classes.greatest(beyond), classes.greatest(beyond / self._terms).max()

    def _widths(self, times_rtol: float, scales: np.ndarray) -> np.ndarray:
        return np.maximum(times_rtol * self._rtol * scales, 2 * (self._run.settings.atol or 0.0))

    def _is_close(self, times_rtol: float) -> bool:
        return bool((self._bounds.high - self._bounds.low <= self._widths(times_rtol, self._bounds.scales)).all())

    def _may_reroute(self) -> bool:
        """Cycles of nearly equal gain take a round for each order of magnitude between them, for the bias alone."""
        is_large = self._model.n_states >= _FEWEST_TO_REROUTE and self._model.comm.size == 1
        is_near = (self._excess <= (PROMISE * self._rtol) ** 0.5 * self._bounds.scales).all()
        return self._run.settings.method == "auto" and is_large and bool(is_near) and not self._is_close(_AIM)

    def _is_chain_to_eliminate(self) -> bool:
        return self._run.settings.method in ("auto", "pi") and self._model.count()[0] == self._model.n_states

    def _verdict(self, failure: Ending | None) -> Ending:
        """Once the rounds have done what they can."""
        bounds, may_eliminate = self._bounds, self._run.settings.method in ("auto", "pi")
        if not self._is_close(_AIM) and not self._excess.any():
            bounds.tighten(self._bias, self._estimates, 2 * self._allowed, min(self._leak, _FIRST_LEAK))
        if not self._is_close(PROMISE / 2) and may_eliminate:
            bounds.eliminate()
            if self._excess.any() and not self._is_close(PROMISE / 2) and not self._is_chain_to_eliminate():
                bounds.tighten(self._bias, bounds.high, 2 * self._allowed, self._leak)
        if self._is_close(PROMISE / 2):
            is_rough = (self._excess > self._widths(PROMISE, bounds.scales)).any()
            reason = f"converged: the bounds on the gain are {(bounds.high - bounds.low).max():.2e} apart"
            return Ending("converged", reason + UNSETTLED_BIAS * bool(is_rough))
        return early_ending(self._run.stop, False) or (failure if failure and not may_eliminate else TOO_STIFF)

    def _gains(self, ending: Ending) -> Gains:
        """The least bias of each class is 0, unless it lies so far below the home that this would cost digits."""
        bounds, least = self._bounds, self._classes.least(self._bias.value)
        least[~(least > -_FAR_BELOW * np.maximum(self._home_terms, bounds.scales))] = 0.0
        bias = self._bias.minus(self._classes.at_states(least))
        return Gains(bounds.low, bounds.high, bounds.scales, bias, bounds.policy, ending)


def gains_of_components(
    run: Run, graph: Graph, found: EndComponents, start: np.ndarray | None, show: Lift | None, rtol: float | None = None
) -> Gains:
    """Of staying in each end component. Here the arrays, also those that ``show`` gets, are of the whole model."""
    mdp, is_member, policy = run.mdp, found.labels >= 0, graph.rows.pair_start[:-1].copy()
    if 2 * found.inside.sum() > len(found.inside) and np.array_equal(found.inside, graph.pairs_of(is_member)):
        # No pair leaves them, and they are most of the model, so it serves without a copy.
        own = slice(mdp.owned_states.start, mdp.owned_states.stop)
        labels, first_pair, costs = found.labels[own], graph.rows.pair_start[own.start], mdp.rows.costs.copy()
        # The other states keep to one pair, so that they disturb nothing.
        costs[at_pairs(mdp, labels < 0)], costs[mdp.rows.pair_start[:-1][labels < 0]] = _WALL, 0.0
        model, start = mdp.with_own_costs(costs), None if start is None else start[own]

        def lift(value: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return np.where(is_member, mdp.comm.concatenate(value), 0.0), mdp.comm.concatenate(pairs + first_pair)

    else:
        problem = Problem(graph, graph.rows.costs, 0.5, is_member, found.inside, np.zeros(graph.n_states), policy)
        reduction = Reduction(problem, mdp)
        model, labels = reduction.model, reduction.lower(found.labels + 1.0).astype(np.int64) - 1
        start, lift = None if start is None else reduction.lower(start), reduction.lift  # type: ignore[assignment]
    shown = (lambda value, pairs: show(*lift(value, pairs))) if show else None
    gains = GainSearch(run, model, Classes(mdp.comm, labels, found.number), shown, rtol).solve(start)
    gains.bias, gains.policy = lift(gains.bias, gains.policy)
    return gains
