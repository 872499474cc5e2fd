"""A search that divides and conquers, since the user has promised that the best action never falls along an axis.

This is binary monotonicity: G. Gordon and S. Qiu, A divide and conquer algorithm for exploiting policy function
monotonicity, Quantitative Economics 9, 2018.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ipi_petsc.errors import BrokenPromise
from ipi_petsc.kernels.windows import bound_ties, windows_between
from ipi_petsc.model.search.bisection import Bisection, lines_along
from ipi_petsc.model.search.minima import ActionLine, Minima
from ipi_petsc.model.search.strategy import Search
from ipi_petsc.model.spaces.labels import label_of
from ipi_petsc.model.spaces.sampling import spread_sample
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.storage.store import PairFunction, PairList, PairStore, Windows
from ipi_petsc.runtime.communicator import Communicator

Count = Callable[[PairList], None]  # it is told of each block, for the progress of a pass

_TIE = 1e-12  # of a Q-value and its cost: actions this close to the best do not narrow their neighbours' search
_HARMLESS = 1e-9  # of the same: the tolerance can leave V so far off, and so make another action seem better
_SAMPLED_SHARE = 1 / 32  # of the pairs, for the check
_FEWEST_SAMPLED, _MOST_SAMPLED = 1 << 17, 1 << 20
_FEWEST_SAMPLED_STATES = 8
_WORTH_BARRING = 1 << 11  # pairs, which take about as long as showing that they are all unavailable
_WORK_PER_PAIR = 20  # of listing it in a window, in entries of a sparse product


class MonotoneSearch(Search):
    """If the promise is about one axis of the actions, each line of actions along that axis is searched by itself."""

    def __init__(self, bisection: Bisection, comm: Communicator, action_axis: str | None = None) -> None:
        self.monotone = bisection.axis
        self.action_axis = action_axis
        self._bisection = bisection
        self._comm = comm
        self._spec = bisection.spec
        self._lines = _action_lines(bisection.spec, action_axis)

    def of_states(self, owned: range) -> "MonotoneSearch":
        return MonotoneSearch(Bisection(self._spec, owned, self._bisection.axis), self._comm, self.action_axis)

    def work(self, pairs: PairStore) -> float:
        """Each level looks at about every action once for each line of states."""
        size = pairs.size()
        searched = min(pairs.n_states * (len(self._bisection.levels) + 2) * len(self._lines), size.pairs)
        return searched * (_WORK_PER_PAIR + size.work / max(size.pairs, 1))

    def least(self, pairs: PairStore, function: PairFunction) -> tuple[np.ndarray, np.ndarray]:
        best = _Best(pairs.n_states)
        with self._long_pass(pairs, 1) as count:
            for line in self._lines:
                best.improve(line, self._bisected(pairs, line, function, count))
            self._admit_dead_ends(pairs, best)
        return pairs.pair_numbers(np.arange(pairs.n_states), best.actions), best.least

    def _admit_dead_ends(self, pairs: PairStore, best: "_Best") -> None:
        """One's only pair is left out with a line that is barred. If the store gives it none, ``DeadEnd`` is raised."""
        if best.actions.min(initial=0) < 0:
            idle = np.flatnonzero(best.actions < 0)
            is_admitted = pairs.find_pairs(idle, np.zeros_like(idle))[1]
            if not is_admitted.all():
                raise self._spec.idle_error(self._bisection.first_state + int(idle[is_admitted.argmin()]))
            best.actions[idle] = 0

    def checked_least(
        self, pairs: PairStore, q_values: PairFunction, slack: float, turn: int, turns: int
    ) -> tuple[np.ndarray, np.ndarray]:
        best, widened = _Best(pairs.n_states), _Best(pairs.n_states)
        sample = self._sample(pairs.n_states, turn, turns)
        with self._long_pass(pairs, 2) as count:
            for line in self._lines:
                bisected = self._bisected(pairs, line, q_values, count)
                best.improve(line, bisected)
                widened.improve(line, _minima(pairs, line, q_values, count, _around(bisected.best, line, sample)))
            self._admit_dead_ends(pairs, best)
        policy = pairs.pair_numbers(np.arange(pairs.n_states), best.actions)
        if self._comm.any((widened.least < best.least).any()):
            self._refuse_gains(pairs, policy, best, widened, slack)
        return policy, best.least

    @contextmanager
    def _long_pass(self, pairs: PairStore, rounds: int) -> Iterator[Count]:
        """For so many rounds through the states, on each line."""
        done = 0
        with pairs.long_pass() as report:

            def count(block: PairList) -> None:
                nonlocal done
                done += block.n_states
                report(min(done // (rounds * len(self._lines)), pairs.n_states))

            yield count

    def _bisected(self, pairs: PairStore, line: ActionLine, function: PairFunction, count: Count) -> Minima:
        found = Minima(pairs, line, function)
        # Each state's first and last best position. The extra entries bound a state with no neighbour on that side.
        first = np.zeros(pairs.n_states + 1, np.int64)
        last = np.full(pairs.n_states + 1, line.length - 1)
        is_barred = None
        for level in self._bisection.levels:
            windows = Windows(level.states.astype(np.int64), *windows_between(first, last, level.below, level.above))
            for block, numbers in found.within(
                windows if is_barred is None else windows.only(~is_barred[level.states])
            ):
                if level is not self._bisection.levels[-1]:
                    listed = block.pair_start, block.actions, block.costs
                    bound_ties(*listed, numbers, block.states, found.least, _TIE, first, last)
                count(block)
            if level is self._bisection.levels[0]:
                is_barred = self._barred_states(pairs, line, level.states[found.best[level.states] < 0])
        return found

    def _barred_states(self, pairs: PairStore, line: ActionLine, idle: np.ndarray) -> np.ndarray | None:
        """Otherwise, each state that has no action on the line would have to try them all. ``idle`` begin lines."""
        pairs_per_line = line.length * pairs.n_states / max(len(self._bisection.levels[0].states), 1)
        if line.actions is None or self.action_axis is None or pairs_per_line < _WORTH_BARRING:
            return None
        axes = self._bisection.axis, self.action_axis
        barred = [state for state in idle.tolist() if pairs.is_barred(state, int(line.actions[0]), axes)]
        return self._bisection.lines_through(np.array(barred)) if barred else None

    def _is_kept_by(self, actions: np.ndarray) -> bool:
        """Whether this policy alone shows that the promise holds. Collective."""
        if len(self._lines) > 1:
            return False
        return not self._comm.any(self._bisection.falls_somewhere(self._lines[0].positions_of(actions)))

    def check_on_sample(
        self, pairs: PairStore, q_values: PairFunction, policy: np.ndarray, slack: float, turn: int, turns: int
    ) -> None:
        """Every state tries the actions next to its best on each line, and a sample of the states tries all."""
        actions = pairs.actions_of(policy)
        narrowed, widened = _Best(pairs.n_states), _Best(pairs.n_states)
        is_kept = self._is_kept_by(actions)  # else it may have kept actions that the search missed
        if is_kept:
            narrowed.actions, narrowed.least = actions, q_values(pairs.block_of_policy(policy))
        sample = self._sample(pairs.n_states, turn, turns)
        with self._long_pass(pairs, 2 - is_kept) as count:
            for line in self._lines:
                positions = line.positions_of(actions).astype(np.int64)
                if not is_kept:
                    bisected = self._bisected(pairs, line, q_values, count)
                    narrowed.improve(line, bisected)
                    positions = positions if len(self._lines) == 1 else bisected.best
                widened.improve(line, _minima(pairs, line, q_values, count, _around(positions, line, sample)))
        self._refuse_gains(pairs, policy, narrowed, widened, slack)

    def _refuse_gains(
        self, pairs: PairStore, policy: np.ndarray, narrowed: "_Best", widened: "_Best", slack: float
    ) -> None:
        with self._comm.failing_together(), np.errstate(invalid="ignore"):
            harmless = slack + _HARMLESS * (np.abs(widened.least) + np.abs(pairs.costs_of(policy)))
            gains = narrowed.least - widened.least
            is_broken = gains > harmless
            if is_broken.any():
                state = int(np.argmax(np.where(is_broken, gains, 0)))  # the others may only have been misled by it
                raise self._broken(state, widened.actions[state], narrowed.actions[state], gains[state])

    def refuse_if_broken(self, pairs: PairStore, q_values: PairFunction, policy: np.ndarray, slack: float) -> None:
        if self._is_kept_by(pairs.actions_of(policy)):
            return
        slacks = slack + _HARMLESS * np.abs(pairs.costs_of(policy))
        with self._long_pass(pairs, 3) as count:
            errors = [self._breach_on(pairs, line, q_values, slacks, count) for line in self._lines]
        with self._comm.failing_together():
            for error in filter(None, errors):
                raise error

    def _breach_on(
        self, pairs: PairStore, line: ActionLine, q_values: PairFunction, slacks: np.ndarray, count: Count
    ) -> BrokenPromise | None:
        """Going up a line of states, each must take at least the first good position of every state before it."""
        whole = Windows.whole(range(pairs.n_states), line.length)
        found = _minima(pairs, line, q_values, count, whole)
        good_enough = found.least + slacks + _HARMLESS * np.abs(found.least)

        def good_positions(block: PairList) -> np.ndarray:
            return np.where(q_values(block) <= block.at_pairs(good_enough), line.positions_of(block.actions), np.inf)

        first_good = np.maximum(_minima(pairs, line, good_positions, count, whole).best, 0)
        lowest = self._bisection.running_greatest(first_good)
        # Where a state has no action so high, this goes through all of its actions, as the search does.
        allowed = _minima(pairs, line, q_values, count, whole._replace(low=lowest))
        is_broken = np.isfinite(allowed.least) & (allowed.least > good_enough)
        if not is_broken.any():
            return None
        gains = np.subtract(allowed.least, found.least, out=np.zeros(len(lowest)), where=is_broken)
        state = int(gains.argmax())
        better, monotone_action = line.actions_at(np.array([found.best[state], allowed.best[state]]))
        return self._broken(state, better, monotone_action, gains[state])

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
            f"the promise monotone={self.promise!r} is broken at {place}: action "
            f"{label_of(spec.action_labels, better)!r} is better by {gain:.3g} than action "
            f"{label_of(spec.action_labels, monotone_action)!r}, the best that a policy could take there if it never "
            f"fell as {self.monotone} rises. Leave monotone out, or number the actions the other way"
        )


def _action_lines(spec: Spec, action_axis: str | None) -> list[ActionLine]:
    if action_axis is None:
        return [ActionLine(spec.n_actions)]
    lines = lines_along(action_axis, spec.action_space, spec.n_actions)
    positions = np.empty(spec.n_actions, np.int32)
    positions[lines] = np.arange(lines.shape[1])
    return [ActionLine(len(actions), actions, positions, bool((np.diff(actions) == 1).all())) for actions in lines]


def _around(positions: np.ndarray, line: ActionLine, sample: np.ndarray) -> Windows:
    """The whole line for the states of the sample. One at position -1 is known to have no action on it."""
    low = np.maximum(positions - 1, 0)
    high = np.minimum(positions + 1, line.length - 1)
    low[sample] = 0
    high[sample] = line.length - 1
    return Windows(np.arange(len(low)), low, high).only(positions >= 0)


def _minima(pairs: PairStore, line: ActionLine, function: PairFunction, count: Count, windows: Windows) -> Minima:
    found = Minima(pairs, line, function)
    for block, _ in found.within(windows):
        count(block)
    return found


class _Best:
    """Each own state's ``least`` number on the lines so far, and the action that has it, or -1."""

    def __init__(self, n_states: int) -> None:
        self.actions = np.full(n_states, -1)
        self.least = np.full(n_states, np.inf)

    def improve(self, line: ActionLine, found: Minima) -> None:
        if line.actions is None:
            self.actions, self.least = found.best, found.least
            return
        is_better = (found.best >= 0) & ((found.least < self.least) | (self.actions < 0))
        self.actions[is_better] = line.actions_at(found.best[is_better])
        self.least[is_better] = found.least[is_better]
