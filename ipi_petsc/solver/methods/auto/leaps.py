"""Making the boundary between two actions leap, where policy iteration would move it by a few states in each step.

A *trial* policy has the region of one action widened. It is evaluated, and each state keeps the action of the policy
whose value is better there. That is never worse than either: H. S. Chang, R. Givan and E. K. P. Chong call it policy
switching, in Discrete Event Dynamic Systems 14, 2004. The radius doubles while trials win, as in a galloping search, so
a boundary crosses n states in some log n trials. There are three ways to widen a region:

- *Advance* the action that some states have just changed to, by so many moves from them. A walk that is stopped too
  soon gains from going on only next to a state that already does.
- *Retreat* to the action that they have left. Greedy steps can overshoot, and swing about a queue's best threshold.
- Take the commonest action wherever it nearly *ties*. If acting now is as good as acting a step later, no single state
  gains by waiting, though all would gain by waiting together. The radius is then a bound on the advantage.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ipi_petsc.kernels.rows import EPS
from ipi_petsc.model.model import Model
from ipi_petsc.runtime.ledger import own_matvec
from ipi_petsc.solver.outer.subproblem import Subproblem

_FIRST_RADIUS = 8
_LEAST_RADIUS, _MOST_RADIUS = 2, 2**31
_NEAR_TIE = 1e-3  # of the residual, for each unit of the radius
_WON, _WON_CLEARLY = 0.5, 0.9  # the share of a trial's states that are better, among those that are better or worse
_EQUAL = 32 * EPS
_CANDIDATES = 3  # the commonest choices on each rank
_FREE_LOSSES = 4  # in a row, after which each further loss doubles the wait for the next trial
_LONGEST_PAUSE, _LONGEST_WAIT = 4, 32  # steps, between any two trials and between two of a kind

_Region = Callable[[int], np.ndarray]  # from a radius to a mask of the own states


class _Kind(NamedTuple):
    way: Literal["advance", "retreat", "ties"]
    choice: int  # a pair's place among its state's. Derived models keep that, and not the action's number.


@dataclass
class _Record:
    radius: int = _FIRST_RADIUS
    losses: int = 0  # in a row
    due: int = 0  # the step from which it may be tried; of several, the one that has waited longest is


def can_leap(model: Model) -> bool:
    return model.is_listed and model.rows.traits.is_cheap_to_write_out


class Leaps:
    """All methods are collective."""

    def __init__(self, subproblem: Subproblem) -> None:
        self._stop = subproblem.stop
        self._iterate = subproblem.iterate
        self._records: dict[_Kind, _Record] = defaultdict(_Record)
        self._listed = subproblem.model.pairs.listed()
        self._earlier: np.ndarray | None = None  # the policy at the end of the last step
        self._losses = self._next_step = 0

    def leap(self, step: int, evaluate: Callable[[], None]) -> str | None:
        """Improve on the policy, which has just been evaluated. Say how, if it did.

        ``evaluate`` sets V to the value of the iterate's policy. The first call only takes note of the policy.
        """
        note = None
        if self._earlier is not None and step >= self._next_step:
            note = self._try_next_kind(self._earlier, step, evaluate)
        self._earlier = self._iterate.policy.copy()
        return note

    def _try_next_kind(self, earlier: np.ndarray, step: int, evaluate: Callable[[], None]) -> str | None:
        iterate = self._iterate
        has_changed = iterate.policy != earlier
        kinds = [kind for kind in self._kinds(earlier, has_changed) if self._records[kind].due <= step]
        for kind in sorted(kinds, key=lambda kind: self._records[kind].due):
            record, pairs = self._records[kind], self._pairs_of(kind.choice)
            region = self._near_ties(pairs) if kind.way == "ties" else self._near(has_changed, pairs)
            wins, trials = self._gallop(record, pairs, region, evaluate)
            record.losses = 0 if wins else record.losses + 1
            record.due = -1 if wins > 1 else step + min(2**record.losses, _LONGEST_WAIT)
            if trials:
                self._losses = 0 if wins else self._losses + 1
                self._next_step = step + min(2 ** max(self._losses - _FREE_LOSSES, 0), _LONGEST_PAUSE)
                return f"a leap: {wins} of {trials} trial policies were better" if wins else None
        return None

    def _kinds(self, earlier: np.ndarray, has_changed: np.ndarray) -> list[_Kind]:
        """Those that the policy and its changes suggest, the commonest first."""
        first_pairs = self._listed.first_pairs()
        choices = self._iterate.policy - first_pairs
        found = [
            *_commonest(_Kind("ties", 0), choices, 1),
            *_commonest(_Kind("advance", 0), choices[has_changed], _CANDIDATES),
            *_commonest(_Kind("retreat", 0), (earlier - first_pairs)[has_changed], _CANDIDATES),
        ]
        of_all = sorted(itertools.chain(*self._iterate.comm.allgather(found)), reverse=True)
        return list(dict.fromkeys(kind for _, kind in of_all))

    def _pairs_of(self, choice: int) -> np.ndarray:
        """A state that has fewer gets its last."""
        return self._listed.first_pairs() + np.minimum(choice, self._listed.pair_counts() - 1)

    def _near(self, has_changed: np.ndarray, pairs: np.ndarray) -> _Region:
        """Where these pairs lead from the states that take them, and have changed or follow one that has."""
        rows = self._iterate.pairs.rows_of(pairs).written_out()
        seeds = rows.within_moves(has_changed, 1) & (self._iterate.policy == pairs)
        return lambda radius: rows.within_moves(seeds, radius)

    def _near_ties(self, pairs: np.ndarray) -> _Region:
        iterate = self._iterate
        with own_matvec():
            continuation = iterate.pairs.rows_of(pairs).continuation(iterate.model.discount, iterate.fetch_ghosts())
        advantages = iterate.pairs.costs_of(pairs) + continuation - iterate.value
        unit = _NEAR_TIE * iterate.residual
        return lambda radius: advantages <= radius * unit

    def _gallop(
        self, record: _Record, pairs: np.ndarray, region: _Region, evaluate: Callable[[], None]
    ) -> tuple[int, int]:
        """Return the number of trials that won, and of all."""
        iterate, share = self._iterate, 1.0
        wins = trials = 0
        while share >= _WON_CLEARLY and not self._stop.poll():
            is_tried = region(record.radius) & (iterate.policy != pairs)
            if not iterate.comm.any(is_tried.any()):
                break
            share = self._try(pairs, is_tried, evaluate)
            trials += 1
            wins += share > _WON
            record.radius = 2 * record.radius if share > _WON else record.radius // 4
            record.radius = min(max(record.radius, _LEAST_RADIUS), _MOST_RADIUS)
        return wins, trials

    def _try(self, pairs: np.ndarray, is_tried: np.ndarray, evaluate: Callable[[], None]) -> float:
        """Return the share of these states in which the trial was better, among those in which it differed."""
        iterate = self._iterate
        value, policy = iterate.value.copy(), iterate.policy.copy()
        iterate.set_policy(pairs[is_tried], is_tried)
        evaluate()
        gains, rounding = value - iterate.value, _EQUAL * np.abs(value)
        is_better, is_worse = gains > rounding, gains < -rounding
        iterate.set_value(np.where(is_better, iterate.value, value))
        iterate.take_policy(np.where(is_better, iterate.policy, policy))
        better, worse = iterate.comm.sum(np.count_nonzero(is_tried & is_better), np.count_nonzero(is_tried & is_worse))
        return better / max(better + worse, 1)


def _commonest(kind: _Kind, choices: np.ndarray, most: int) -> list[tuple[int, _Kind]]:
    """This kind for each of the commonest choices, after its count."""
    counts = np.bincount(choices)
    return [(int(counts[i]), kind._replace(choice=int(i))) for i in np.argsort(-counts)[:most] if counts[i]]
