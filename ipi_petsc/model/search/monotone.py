"""A search that divides and conquers, since the user has promised that the best action never falls along an axis.

This is binary monotonicity: G. Gordon and S. Qiu, A divide and conquer algorithm for exploiting policy function
monotonicity, Quantitative Economics 9, 2018.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ipi_petsc.errors import BrokenPromise, ModelError
from ipi_petsc.kernels.windows import bound_ties, end_of_block, least_of_states, windows_between
from ipi_petsc.model.search.bisection import Bisection
from ipi_petsc.model.search.strategy import Search
from ipi_petsc.model.spaces.labels import label_of
from ipi_petsc.model.spaces.sampling import spread_sample
from ipi_petsc.model.spaces.space import StateSpace
from ipi_petsc.model.storage.computed import BLOCK_PAIRS
from ipi_petsc.model.storage.store import PairFunction, PairList, PairStore, Windows
from ipi_petsc.runtime.communicator import Communicator

_NUMBER = "state"  # the axis of a model that has none
_TIE = 1e-12  # of a Q-value and its cost: actions this close to the best do not narrow their neighbours' search
_HARMLESS = 1e-9  # of the same: the tolerance can leave V so far off, and so make another action seem better
_SAMPLED_SHARE = 1 / 32  # of the pairs, for the check
_FEWEST_SAMPLED, _MOST_SAMPLED = 1 << 17, 1 << 20
_FEWEST_SAMPLED_STATES = 8
_WORK_PER_PAIR = 20  # of listing it in a window, in entries of a sparse product


def monotone_axis(monotone: Any, space: StateSpace | None) -> str | None:
    """From the user's keyword, in which True stands for the only axis that there is."""
    axes = list(space or [_NUMBER])
    if isinstance(monotone, bool | np.bool_ | None):
        if monotone and len(axes) > 1:
            raise ModelError(f"monotone must name one of the axes, which are {', '.join(axes)}")
        return axes[0] if monotone else None
    if not isinstance(monotone, str) or monotone not in axes:
        known = f"they are {', '.join(axes)}" if space else "there is no state_space; for the state's number, give True"
        raise ModelError(f"monotone must be the name of an axis, not {monotone!r:.60}: {known}")
    return monotone


class MonotoneSearch(Search):
    def __init__(self, bisection: Bisection, comm: Communicator) -> None:
        self.monotone = bisection.axis
        self._bisection = bisection
        self._comm = comm
        self._spec = bisection.spec
        self._last_action = bisection.spec.n_actions - 1

    def work(self, pairs: PairStore) -> float:
        """Each level looks at about every action once for each line."""
        size = pairs.size()
        searched = min(pairs.n_states * (len(self._bisection.levels) + 2), size.pairs)
        return searched * (_WORK_PER_PAIR + size.work / max(size.pairs, 1))

    def least(self, pairs: PairStore, function: PairFunction) -> tuple[np.ndarray, np.ndarray]:
        n_states = pairs.n_states
        found = _Minima(pairs, self._last_action, function)
        # Each state's first and last best action. The extra entries bound a state that has no neighbour on that side.
        first = np.zeros(n_states + 1, np.int64)
        last = np.full(n_states + 1, self._last_action)
        done = 0
        with pairs.long_pass() as report:
            for level in self._bisection.levels:
                low, high = windows_between(first, last, level.below, level.above)
                for block, numbers in found.within(Windows(level.states.astype(np.int64), low, high)):
                    if level is not self._bisection.levels[-1]:
                        listed = block.pair_start, block.actions, block.costs
                        bound_ties(*listed, numbers, block.states, found.least, _TIE, first, last)
                    done = min(done + block.n_states, n_states)
                    report(done)
            if found.best.min(initial=0) < 0:
                raise self._spec.idle_error(self._bisection.first_state + int(found.best.argmin()))
        return pairs.pair_numbers(np.arange(n_states), found.best), found.least

    def check_on_sample(
        self, pairs: PairStore, q_values: PairFunction, policy: np.ndarray, slack: float, turn: int, turns: int
    ) -> None:
        """Every state tries the actions next to its own, and a sample of the states tries all."""
        actions = monotone_actions = pairs.actions_of(policy)
        monotone_q = pairs.at(policy, q_values)
        if self._comm.any(self._bisection.falls_somewhere(actions)):  # then it has kept actions that the search missed
            best_pairs, monotone_q = self.least(pairs, q_values)
            monotone_actions = pairs.actions_of(best_pairs)

        low = np.maximum(actions - 1, 0)
        high = np.minimum(actions + 1, self._last_action)
        sample = self._sample(pairs.n_states, turn, turns)
        low[sample] = 0
        high[sample] = self._last_action
        found = _Minima(pairs, self._last_action, q_values)
        done = 0
        with pairs.long_pass() as report:
            for block, _ in found.within(Windows(np.arange(pairs.n_states), low, high)):
                done += block.n_states
                report(done)

        with self._comm.failing_together(), np.errstate(invalid="ignore"):
            harmless = slack + _HARMLESS * (np.abs(found.least) + np.abs(pairs.costs_of(policy)))
            gains = monotone_q - found.least
            is_broken = gains > harmless
            if is_broken.any():
                state = int(np.argmax(np.where(is_broken, gains, 0)))  # the others may only have been misled by it
                raise self._broken(state, found.best[state], monotone_actions[state], gains[state])

    def refuse_if_broken(self, pairs: PairStore, q_values: PairFunction, policy: np.ndarray, slack: float) -> None:
        """Going up a line, each state must take at least the first good action of every state before it."""
        actions = pairs.actions_of(policy)
        if not self._comm.any(self._bisection.falls_somewhere(actions)):
            return
        least = pairs.at(policy, q_values)
        good_enough = least + slack + _HARMLESS * (np.abs(least) + np.abs(pairs.costs_of(policy)))

        def good_actions(block: PairList) -> np.ndarray:
            return np.where(q_values(block) <= block.at_pairs(good_enough), block.actions, np.inf)

        first_good = pairs.actions_of(pairs.least(good_actions)[0])
        lowest = self._bisection.running_greatest(first_good)

        def q_values_allowed(block: PairList) -> np.ndarray:
            return np.where(block.actions >= block.at_pairs(lowest), q_values(block), np.inf)

        allowed_pairs, allowed_q = pairs.least(q_values_allowed)
        with self._comm.failing_together():
            # Where a state has no action so high, the search goes through all of its actions, and does not go wrong.
            is_broken = np.isfinite(allowed_q) & (allowed_q > good_enough)
            if is_broken.any():
                state = int(np.argmax(np.where(is_broken, allowed_q - least, 0)))
                monotone_action = pairs.actions_of(allowed_pairs)[state]
                raise self._broken(state, actions[state], monotone_action, allowed_q[state] - least[state])

    def _sample(self, n_own: int, turn: int, turns: int) -> np.ndarray:
        """Of own states. A small model is searched in full."""
        spec = self._spec
        n_pairs = min(max(_SAMPLED_SHARE * spec.n_states * spec.n_actions, _FEWEST_SAMPLED), _MOST_SAMPLED)
        count = max(math.ceil(n_pairs / spec.n_actions / math.sqrt(turns)), _FEWEST_SAMPLED_STATES)
        sample = spread_sample(range(spec.n_states), count, seed=turn) - self._bisection.first_state
        return sample[(sample >= 0) & (sample < n_own)]

    def _broken(self, state: int, better: int, monotone_action: int, gain: float) -> BrokenPromise:
        spec = self._spec
        place = spec.state_name(self._bisection.first_state + state)
        return BrokenPromise(
            f"the promise monotone={self.monotone!r} is broken at {place}: action "
            f"{label_of(spec.action_labels, better)!r} is better by {gain:.3g} than action "
            f"{label_of(spec.action_labels, monotone_action)!r}, the best that a policy could take there if it never "
            f"fell as {self.monotone} rises. Leave monotone out, or number the actions the other way"
        )


class _Minima:
    """It collects each own state's ``least`` number within a window, and the first action that is ``best`` there."""

    def __init__(self, pairs: PairStore, last_action: int, function: PairFunction) -> None:
        self._pairs = pairs
        self._last_action = last_action
        self._function = function
        self.best = np.empty(pairs.n_states, np.int64)
        self.least = np.empty(pairs.n_states)

    def within(self, windows: Windows) -> Iterator[tuple[PairList, np.ndarray]]:
        """Yield each block with its numbers. A state that has no action in its window is searched again, in full."""
        first = 0
        while first < len(windows.states):
            part = windows.only(slice(first, end_of_block(windows.low, windows.high, first, BLOCK_PAIRS)))
            block = self._pairs.window(part)
            numbers = self._function(block)
            n_idle = least_of_states(block.pair_start, block.actions, numbers, block.states, self.best, self.least)
            yield block, numbers
            if n_idle:
                is_idle = (block.pair_counts() == 0) & (part.high - part.low < self._last_action)
                yield from self.within(Windows.whole(part.states[is_idle], self._last_action + 1))
            first += len(part.states)
