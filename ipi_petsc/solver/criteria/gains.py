"""The least average cost within classes of states that communicate, by a sequence of discounted solves.

For any h, min(Th - h) ≤ gain ≤ max(Th - h) over a class. Each round solves V = min(g - gain + (1 - γ)V' + γPV), where
V' is the last round's answer. That is a proximal step towards the bias h = γV: it keeps the fixed point, damps periodic
chains, and gains a factor of about (1 - γ) times the mixing time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ipi_petsc.graph.end_components import EndComponents
from ipi_petsc.graph.reach import Graph
from ipi_petsc.kernels.rows import EPS
from ipi_petsc.model.mdp import MDP
from ipi_petsc.solver.criteria.reduction import Problem, Reduction
from ipi_petsc.solver.outer.referee import Ending
from ipi_petsc.solver.outer.tolerance import PROMISE, Tolerance
from ipi_petsc.solver.run import Lift, Run

_FIRST_LEAK, _LEAST_LEAK = 1e-4, 1e-11  # 1 - γ
# A round that leaves more than the first share of the span lowers the leak by the second. A fixed KSP can stall if
# the leak is lower than it need be.
_BOLD, _GENTLE = (1e-3, 1e-2), (0.2, 0.1)
_SWEEPING_LEAK = 0.02  # for the methods that need 1/(1 - γ) steps
_ROUND_GAIN, _SWEEPING_GAIN = 1e-4, 0.1  # what a round's solve must leave of the span
_AIM = 10  # times rtol


@dataclass
class Gains:
    low: np.ndarray  # for each class
    high: np.ndarray
    bias: np.ndarray
    policy: np.ndarray
    ending: Ending


class _Classes:
    """Reductions over the states of each class, on all ranks. Label -1 is no class."""

    def __init__(self, model: MDP, labels: np.ndarray, number: int) -> None:
        self._team, self.labels, self._number = model.team, labels, number
        self._order = np.argsort(labels, kind="stable")[np.count_nonzero(labels < 0) :]
        self._present, self._starts = np.unique(labels[self._order], return_index=True)

    def _reduced(self, how: np.ufunc, numbers: np.ndarray, empty: float) -> np.ndarray:
        own = np.full(self._number, empty)
        if len(self._order):
            own[self._present] = how.reduceat(numbers[self._order], self._starts)
        return how.reduce(self._team.concatenate(own).reshape(self._team.size, -1))

    def least(self, numbers: np.ndarray) -> np.ndarray:
        return self._reduced(np.minimum, numbers, np.inf)

    def sum(self, numbers: np.ndarray) -> np.ndarray:
        return self._reduced(np.add, numbers, 0.0)

    def at_states(self, numbers: np.ndarray) -> np.ndarray:
        return np.append(numbers, 0.0)[self.labels]


def gains_within(
    run: Run,
    model: MDP,
    labels: np.ndarray,
    number: int,
    start: np.ndarray | None,
    lift: Lift | None,
    rtol: float | None = None,
    gives_up: Callable[[], bool] = lambda: False,
) -> Gains:
    """No pair of ``model`` leaves its class. The arrays are this rank's. ``gives_up`` is asked when a round is slow."""
    settings, classes, counts = run.settings, _Classes(model, labels, number), np.diff(model.rows.pair_start)
    rtol = rtol or Tolerance(settings.atol, settings.rtol).rtol or 0.0
    is_sweeping = settings.method in ("vi", "opi")
    leak = _SWEEPING_LEAK if is_sweeping else _FIRST_LEAK
    bias, gain, spans = np.zeros(len(labels)) if start is None else start, np.zeros(number), np.full(number, np.inf)
    tolerance, rounding = (
        Tolerance(None, _SWEEPING_GAIN if is_sweeping else _FIRST_LEAK),
        (model.rows.longest_row + 8) * EPS,
    )
    policy, (slow, factor) = None, _GENTLE if settings.method == "ipi" else _BOLD
    while True:
        discount, previous = 1 - leak, bias / (1 - leak)
        offsets = leak * previous - classes.at_states(gain)
        shifted = model.with_own_costs(model.rows.costs + np.repeat(offsets, counts)).with_discount(discount)
        outcome = run.stage(
            shifted, tolerance, None if policy is None and start is None else previous, lift, policy=policy
        )
        costs, bias = model.rows.costs[outcome.policy], discount * outcome.value
        gaps = outcome.best_q - offsets - bias
        terms = np.abs(costs) + np.abs(offsets) + 2 * classes.at_states(-classes.least(-np.abs(bias)))
        low, high = classes.least(gaps - rounding * terms), -classes.least(-gaps - rounding * terms)
        # The states of least value are likely to be visited, so their gap is nearest to the gain.
        lowest = classes.at_states(classes.least(bias))
        gain = classes.least(np.where(bias == lowest, gaps, np.inf))
        bias, policy = bias - lowest, outcome.policy

        paid = np.where(costs != 0, np.abs(costs), np.inf)
        scales = np.maximum(np.maximum(np.abs(low), np.abs(high)) - (high - low), _finite(classes.least(paid)))
        aims = np.maximum(_AIM * rtol * scales, 2 * (settings.atol or 0.0))
        is_free = (scales == 0) & (classes.least(_cheapest(model)) >= 0)  # no policy does better than paying nothing
        low[is_free] = high[is_free] = 0.0
        if is_free.any():
            bias[classes.at_states(is_free) > 0] = 0.0
        is_open, ending = high - low > aims, outcome.ending
        shrinkage = np.max((high - low)[is_open] / spans[is_open], initial=0.0)
        spans = high - low
        if ending.status not in ("converged", "precision") or not is_open.any():
            break
        if shrinkage > (0.999 if is_sweeping else 0.5) and (is_sweeping or leak <= _LEAST_LEAK):
            logs = classes.sum(np.log(np.where(costs != 0, paid, 1.0))) / np.maximum(classes.sum(1.0 * (costs != 0)), 1)
            allowed = np.maximum(PROMISE * rtol * np.maximum(scales, np.exp(logs) * (low * high <= 0)), aims)
            reason = "double precision cannot bring the bounds on the gain closer; gain_bounds still hold"
            ending = Ending("converged", "") if (spans <= allowed).all() else Ending("precision", reason)
            break
        if shrinkage > 0.5 and gives_up():
            return Gains(low, high, bias, outcome.policy, Ending("stalled", ""))
        if not is_sweeping and (shrinkage > slow or (not shrinkage and settings.method != "ipi")):
            leak = max(leak * factor, _LEAST_LEAK)
        wanted = (_SWEEPING_GAIN if is_sweeping else _ROUND_GAIN) * spans
        tolerance = Tolerance(float(np.maximum(wanted, aims / 4)[is_open].min()), None)
    if ending.status == "converged" or (ending.status == "precision" and not is_open.any()):
        ending = Ending("converged", f"converged: the bounds on the gain are {spans.max():.2e} apart")
    return Gains(low, high, bias, outcome.policy, ending)


def _finite(numbers: np.ndarray) -> np.ndarray:
    return np.where(numbers < math.inf, numbers, 0.0)


def _cheapest(model: MDP) -> np.ndarray:
    starts = model.rows.pair_start[:-1]
    return np.minimum.reduceat(model.rows.costs, starts) if len(starts) else np.zeros(0)


def gains_of_components(
    run: Run, graph: Graph, found: EndComponents, start: np.ndarray | None, show: Lift | None, rtol: float | None = None
) -> Gains:
    """Of staying in each end component. Here the arrays, also those that ``show`` gets, are of the whole model."""
    is_member, policy = found.labels >= 0, graph.rows.pair_start[:-1].copy()
    problem = Problem(graph, graph.rows.costs, 0.5, is_member, found.inside, np.zeros(graph.n_states), policy)
    reduction = Reduction(problem, run.mdp)
    labels = reduction.lower(found.labels + 1.0).astype(np.int64) - 1
    lift = (lambda value, pairs: show(*reduction.lift(value, pairs))) if show else None
    own_start = None if start is None else reduction.lower(start)
    gains = gains_within(run, reduction.model, labels, found.number, own_start, lift, rtol)
    gains.bias, gains.policy = reduction.lift(gains.bias, gains.policy)
    return gains
