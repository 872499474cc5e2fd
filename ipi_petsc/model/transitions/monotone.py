"""Any kind of transitions, with a greedy step that divides and conquers because the best action never falls."""

import math
from collections.abc import Iterator

import numpy as np

from ipi_petsc.errors import BrokenPromise
from ipi_petsc.kernels.windows import bound_ties, end_of_block, least_of_states, windows_between
from ipi_petsc.model.assembly.pipeline import idle_error
from ipi_petsc.model.checks.memory_estimate import spread_sample
from ipi_petsc.model.linalg.kronecker import Kronecker
from ipi_petsc.model.linalg.rounding import Rounding
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.search.bisection import Bisection
from ipi_petsc.model.spaces.labels import label_of
from ipi_petsc.model.transitions.interface import PairFunction, PairList, Transitions
from ipi_petsc.model.transitions.policy_rows import PolicyRows
from ipi_petsc.runtime.communicator import Communicator

_BLOCK_PAIRS = 1 << 15
_TIE = 1e-12  # of a Q-value and its cost: actions this close to the best do not narrow their neighbours' search
_HARMLESS = 1e-9  # of the same: the tolerance can leave V so far off, and so make another action seem better
_SAMPLED_SHARE, _FEWEST_SAMPLED, _MOST_SAMPLED = 1 / 32, 1 << 17, 1 << 20  # of the pairs, for the check
_FEWEST_SAMPLED_STATES = 8
_WORK_PER_PAIR = 20  # of listing it in a window, in entries of a sparse product


class Monotone(Transitions):
    """``least`` rests on the promise, and with it the greedy step. It is only for Q-values and their like."""

    def __init__(self, plain: Transitions, bisection: Bisection, comm: Communicator) -> None:
        self._plain, self._bisection, self._comm = plain, bisection, comm
        self._spec, self._last_action = bisection.spec, bisection.spec.n_actions - 1
        self.offset, self.has_long_passes, self.promise = plain.offset, plain.has_long_passes, bisection.axis

    def without_promise(self) -> Transitions:
        return self._plain

    def repriced(self, function: PairFunction) -> "Monotone":
        """The promise holds on, as long as the change is the same for all the Q-values of a state."""
        return Monotone(self._plain.repriced(function), self._bisection, self._comm)

    def cheapest_pairs(self) -> np.ndarray:
        return self.least(lambda block: block.costs)[0]

    @property
    def work(self) -> float:
        """Each level looks at about every action once for each line."""
        searched = min(self.n_states * (len(self._bisection.levels) + 2), self.n_pairs)
        return searched * (_WORK_PER_PAIR + self._plain.work / max(self.n_pairs, 1))

    def least(self, function: PairFunction) -> tuple[np.ndarray, np.ndarray]:
        search, done = _Search(self._plain, self._last_action, function), 0
        # Each state's first and last best action. The extra entries bound a state that has no neighbour on that side.
        first, last = np.zeros(self.n_states + 1, np.int64), np.full(self.n_states + 1, self._last_action)
        with self._plain.long_pass() as report:
            for level in self._bisection.levels:
                for block, numbers in search.through(
                    level.states, *windows_between(first, last, level.below, level.above)
                ):
                    if level is not self._bisection.levels[-1]:
                        pairs = block.pair_start, block.actions, block.costs
                        bound_ties(*pairs, numbers, block.states, search.least, _TIE, first, last)
                    report(done := min(done + block.n_states, self.n_states))
            if search.best.min(initial=0) < 0:
                raise idle_error(self._spec, self.offset + int(search.best.argmin()))
        return self.pair_numbers(np.arange(self.n_states), search.best), search.least

    def check_promise(self, q_values: PairFunction, policy: np.ndarray, slack: float, turn: int, turns: int) -> None:
        """Every state tries the actions next to its own, and a sample of the states tries all."""
        actions, promised = self.actions_of(policy), self.at(policy, q_values)
        promised_actions = actions
        if self._comm.any(self._bisection.falls_somewhere(actions)):  # then it has kept actions that the search missed
            pairs, promised = self.least(q_values)
            promised_actions = self.actions_of(pairs)
        sample, search = self._sample(turn, turns), _Search(self._plain, self._last_action, q_values)
        low, high = np.maximum(actions - 1, 0), np.minimum(actions + 1, self._last_action)
        low[sample], high[sample], done = 0, self._last_action, 0
        with self._plain.long_pass() as report:
            for block, _ in search.through(np.arange(self.n_states), low, high):
                report(done := done + block.n_states)
        with self._comm.failing_together(), np.errstate(invalid="ignore"):
            harmless = slack + _HARMLESS * (np.abs(search.least) + np.abs(self.costs_of(policy)))
            gains = promised - search.least
            if (is_broken := gains > harmless).any():
                state = int(np.argmax(np.where(is_broken, gains, 0)))  # the others may only have been misled by it
                raise self._broken(state, search.best[state], promised_actions[state], gains[state])

    def refuse_if_broken(self, q_values: PairFunction, policy: np.ndarray, slack: float) -> None:
        """Going up a line, each state must take at least the first good action of every state before it."""
        if not self._comm.any(self._bisection.falls_somewhere(self.actions_of(policy))):
            return
        least = self.at(policy, q_values)
        good_enough = least + slack + _HARMLESS * (np.abs(least) + np.abs(self.costs_of(policy)))

        def good_actions(block: PairList) -> np.ndarray:
            return np.where(q_values(block) <= block.at_pairs(good_enough), block.actions, np.inf)

        lowest = self._bisection.running_greatest(self.actions_of(self._plain.least(good_actions)[0]))

        def q_values_allowed(block: PairList) -> np.ndarray:
            return np.where(block.actions >= block.at_pairs(lowest), q_values(block), np.inf)

        pairs, allowed = self._plain.least(q_values_allowed)
        with self._comm.failing_together():
            # Where a state has no action so high, the search goes through all of its actions, and does not go wrong.
            if (is_broken := np.isfinite(allowed) & (allowed > good_enough)).any():
                state = int(np.argmax(np.where(is_broken, allowed - least, 0)))
                better, promised = self.actions_of(policy)[state], self.actions_of(pairs)[state]
                raise self._broken(state, better, promised, allowed[state] - least[state])

    def _sample(self, turn: int, turns: int) -> np.ndarray:
        """Of own states. A small model is searched in full."""
        spec = self._spec
        n_pairs = min(max(_SAMPLED_SHARE * spec.n_states * spec.n_actions, _FEWEST_SAMPLED), _MOST_SAMPLED)
        count = max(math.ceil(n_pairs / spec.n_actions / math.sqrt(turns)), _FEWEST_SAMPLED_STATES)
        sample = spread_sample(range(spec.n_states), count, seed=turn) - self.offset
        return sample[(sample >= 0) & (sample < self.n_states)]

    def _broken(self, state: int, better: int, promised: int, gain: float) -> BrokenPromise:
        spec = self._spec
        better_name, promised_name = (label_of(spec.action_labels, action) for action in (better, promised))
        return BrokenPromise(
            f"the promise monotone={self.promise!r} is broken at {spec.state_name(self.offset + state)}: action "
            f"{better_name!r} is better by {gain:.3g} than action {promised_name!r}, the best that a policy could take "
            f"there if it never fell as {self.promise} rises. Leave monotone out, or number the actions the other way"
        )

    # All else is the plain transitions' affair.

    @property
    def longest_row(self) -> int:  # type: ignore[override]
        return self._plain.longest_row

    @property
    def n_states(self) -> int:
        return self._plain.n_states

    @property
    def n_pairs(self) -> int:
        return self._plain.n_pairs

    @property
    def n_entries(self) -> int:
        return self._plain.n_entries

    @property
    def footprint(self) -> int:
        return self._plain.footprint

    @property
    def nbytes(self) -> int:
        return self._plain.nbytes

    @property
    def rounding(self) -> Rounding:
        return self._plain.rounding

    @property
    def product(self) -> Kronecker | None:
        return self._plain.product

    def describe_pairs(self) -> str:
        return self._plain.describe_pairs()

    def continuations(self, discount: float, value: np.ndarray) -> PairFunction:
        return self._plain.continuations(discount, value)

    def advantages(self, discount: float, value: np.ndarray, with_errors: bool) -> PairFunction:
        return self._plain.advantages(discount, value, with_errors)

    def drifts(self, parts: np.ndarray) -> PairFunction:
        return self._plain.drifts(parts)

    def placeholder_actions(self) -> np.ndarray:
        return self._plain.placeholder_actions()

    def actions_of(self, pairs: np.ndarray) -> np.ndarray:
        return self._plain.actions_of(pairs)

    def action_of_last_state(self) -> int:
        return self._plain.action_of_last_state()

    def costs_of(self, pairs: np.ndarray) -> np.ndarray:
        return self._plain.costs_of(pairs)

    def rows_of(self, pairs: np.ndarray) -> PolicyRows:
        return self._plain.rows_of(pairs)

    def pair_numbers(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._plain.pair_numbers(states, actions)

    def find_pairs(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._plain.find_pairs(states, actions)

    def restricted_to(self, policy: np.ndarray) -> PairList:
        return self._plain.restricted_to(policy)

    def blocks(self) -> Iterator[PairList]:
        return self._plain.blocks()

    def window(self, states: np.ndarray, low: np.ndarray, high: np.ndarray) -> PairList:
        return self._plain.window(states, low, high)

    def at(self, policy: np.ndarray, function: PairFunction) -> np.ndarray:
        return self._plain.at(policy, function)

    def count_pairs(self) -> int:
        return self._plain.count_pairs()

    def listed(self, is_wanted: PairFunction | None = None) -> PairList:
        return self._plain.listed(is_wanted)

    def to_pairs(self, chosen: np.ndarray | None = None) -> Pairs:
        return self._plain.to_pairs(chosen)

    def digest(self, first_state: int, states_of_columns: np.ndarray) -> int:
        return self._plain.digest(first_state, states_of_columns)


class _Search:
    """It collects each own state's ``least`` number within a window, and the first action that is ``best`` there."""

    def __init__(self, transitions: Transitions, last_action: int, function: PairFunction) -> None:
        self._transitions, self._last_action, self._function = transitions, last_action, function
        self.best, self.least = np.empty(transitions.n_states, np.int64), np.empty(transitions.n_states)

    def through(self, states: np.ndarray, low: np.ndarray, high: np.ndarray) -> Iterator[tuple[PairList, np.ndarray]]:
        """Yield each block with its numbers. A state that has no action in its window is searched again, in full."""
        states, first = states.astype(np.int64), 0
        while first < len(states):
            part = slice(first, end_of_block(low, high, first, _BLOCK_PAIRS))
            block = self._transitions.window(states[part], low[part], high[part])
            numbers = self._function(block)
            n_idle = least_of_states(block.pair_start, block.actions, numbers, block.states, self.best, self.least)
            yield block, numbers
            if n_idle:
                again = states[part][(block.pair_counts() == 0) & (high[part] - low[part] < self._last_action)]
                yield from self.through(again, np.zeros_like(again), np.full_like(again, self._last_action))
            first = part.stop
