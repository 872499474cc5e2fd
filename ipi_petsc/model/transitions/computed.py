"""Pairs that are never stored, but computed in blocks whenever they are needed."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.kernels.windows import least_of_states
from ipi_petsc.model.assembly.pipeline import idle_error
from ipi_petsc.model.callbacks.pair_source import CHANGING_ANSWERS, Source
from ipi_petsc.model.checks.memory_estimate import spread_sample
from ipi_petsc.model.linalg.csr import starts_of
from ipi_petsc.model.linalg.kronecker import Kronecker
from ipi_petsc.model.linalg.rounding import Rounding
from ipi_petsc.model.pairs import Pairs, join_pairs
from ipi_petsc.model.transitions.interface import PairFunction, PairList, Transitions
from ipi_petsc.model.transitions.policy_rows import PolicyRows
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.memory import require_room_to_expand
from ipi_petsc.runtime.progress import progress_bar
from ipi_petsc.runtime.stopping import stoppable

_WORK_PER_PAIR = 20  # a call of the user's functions, in entries of a sparse product
_SAMPLED_PAIRS, _FEWEST_SAMPLED_STATES = 1 << 18, 16


@dataclass
class _Memory:
    """What a model shares with those that are derived from it by ``repriced``."""

    longest_row: int  # on any rank, as of the last pass
    kept: tuple[np.ndarray, PairList] | None = None  # the pairs that were last asked for by number, and their block


class ComputedRows(Transitions):
    """The pair of own state s and action a has the number s*m + a. Only the last policy's pairs are kept.

    ``prices`` are applied in turn to each block that the source makes.
    """

    has_long_passes = True

    def __init__(
        self,
        source: Source,
        comm: Communicator,
        progress: bool | None,
        prices: tuple[PairFunction, ...] = (),
        memory: _Memory | None = None,
    ) -> None:
        self.source, self._comm, self.progress, self._prices = source, comm, progress, prices
        self._memory, self._m = memory or _Memory(source.longest_row), source.spec.n_actions
        self.offset = source.owned.start
        self._cheapest: np.ndarray | None = None

    @functools.cached_property
    def _kind(self) -> PairList:
        """A block without pairs. Its functions of V serve every block of its kind."""
        return self.source.window(*np.zeros((3, 0), np.int64))

    # Sizes

    @property
    def longest_row(self) -> int:  # type: ignore[override]
        return self._memory.longest_row

    @property
    def n_states(self) -> int:
        return len(self.source.owned)

    @property
    def n_pairs(self) -> int:
        return self.n_states * self._m

    @property
    def n_entries(self) -> int:
        return self.product.n_entries if self.product and self.offset == 0 < self.n_states else 0

    @property
    def work(self) -> float:
        of_rows = self.product.work(self.n_pairs) if self.product else _WORK_PER_PAIR * self.longest_row * self.n_pairs
        return _WORK_PER_PAIR * self.n_pairs + of_rows

    @property
    def footprint(self) -> int:
        return self.n_entries if self.product else 4 * self.n_states * self.longest_row

    @property
    def nbytes(self) -> int:
        return self.product.nbytes if self.product else 0

    @property
    def product(self) -> Kronecker | None:
        return self._kind.product

    @property
    def rounding(self) -> Rounding:
        return self.product.rounding if self.product else Rounding(self.longest_row)

    def describe_pairs(self) -> str:
        return f"up to {self.n_pairs:,}, computed when needed"

    # Functions of V

    def continuations(self, discount: float, value: np.ndarray) -> PairFunction:
        return self._kind.continuations(discount, value)

    def advantages(self, discount: float, value: np.ndarray, with_errors: bool) -> PairFunction:
        return self._kind.advantages(discount, value, with_errors)

    def drifts(self, parts: np.ndarray) -> PairFunction:
        return self._kind.drifts(parts)

    # Policies

    def cheapest_pairs(self) -> np.ndarray:
        if self._cheapest is None:
            self._cheapest = self.least(lambda block: block.costs)[0]
        return self._cheapest.copy()

    def placeholder_actions(self) -> np.ndarray:
        return np.zeros(self.n_states, np.int64) if self._cheapest is None else self.actions_of(self._cheapest)

    def actions_of(self, pairs: np.ndarray) -> np.ndarray:
        return pairs % self._m

    def action_of_last_state(self) -> int:
        return 0

    def costs_of(self, pairs: np.ndarray) -> np.ndarray:
        return self._block_of(pairs).costs.copy()

    def rows_of(self, pairs: np.ndarray) -> PolicyRows:
        return self._unpriced_block_of(pairs).rows_of(np.arange(len(pairs)))

    def pair_numbers(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return states * self._m + actions

    def find_pairs(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        states, clipped = np.array(states, np.int64), np.array(actions, np.int64).clip(0, self._m - 1)
        counts = [block.pair_counts() for block in self._singles(states, clipped)]
        return self.pair_numbers(states, clipped), (np.concatenate(counts) > 0) & (clipped == actions)

    def restricted_to(self, policy: np.ndarray) -> PairList:
        with self.long_pass():
            block = self._block_of(policy)
        return dataclasses.replace(block, states=None, longest_row=self.longest_row)

    def _singles(self, states: np.ndarray, actions: np.ndarray) -> Iterator[PairList]:
        """Blocks of these pairs, as if each were of a state of its own. There is always at least one block."""
        step = self.source.block_pairs
        for part in (slice(first, first + step) for first in range(0, max(len(states), 1), step)):
            yield self.source.window(states[part], actions[part], actions[part])

    def _unpriced_block_of(self, pairs: np.ndarray) -> PairList:
        kept = self._memory.kept
        if kept is None or not np.array_equal(kept[0], pairs):
            self._memory.kept = kept = None  # so that two are never held
            states, actions = np.divmod(pairs, self._m)
            joined = join_pairs([block.to_pairs() for block in self._singles(states, actions)])
            if len(joined.actions) < len(pairs):
                raise ModelError(f"an action that was available no longer is: {CHANGING_ANSWERS}")
            is_policy = np.array_equal(states, np.arange(self.n_states))
            block = self.source.holding(joined, np.arange(len(pairs) + 1), None if is_policy else states)
            self._memory.kept = kept = pairs.copy(), block
        return kept[1]

    def _block_of(self, pairs: np.ndarray) -> PairList:
        return self._priced(self._unpriced_block_of(pairs))

    def _priced(self, block: PairList) -> PairList:
        for price in self._prices:
            block = block.with_costs(price(block))
        return block

    # All pairs

    def window(self, states: np.ndarray, low: np.ndarray, high: np.ndarray) -> PairList:
        return self._priced(self.source.window(states, low, high))

    def blocks_of(self, states: np.ndarray | range) -> Iterator[PairList]:
        """Of all the actions of these own states."""
        first = 0
        while first < len(states):
            part = states[first : first + max(self.source.block_pairs // self._m, 1)]
            run = np.arange(part.start, part.stop) if isinstance(part, range) else np.array(part, np.int64)
            block = self.window(run, np.zeros_like(run), np.full_like(run, self._m - 1))
            for idle in run[block.pair_counts() == 0][:1]:
                raise idle_error(self.source.spec, self.offset + idle)
            yield block
            first += len(run)

    def blocks(self) -> Iterator[PairList]:
        return self.blocks_of(range(self.n_states))

    @contextmanager
    def long_pass(self) -> Iterator[Callable[[int], None]]:
        is_shown = self.progress if self._comm.rank == 0 else False
        with (
            stoppable(self._comm) as leave_if_due,
            progress_bar("going through the pairs", self.n_states, is_shown) as show,
        ):

            def report(done: int) -> None:
                show(done)
                if done < self.n_states:
                    leave_if_due()

            self.source.check_unchanged()
            yield report
        self._memory.longest_row = int(self._comm.max(self.source.longest_row)[0])

    def at(self, policy: np.ndarray, function: PairFunction) -> np.ndarray:
        return function(self._block_of(policy))

    def least(self, function: PairFunction) -> tuple[np.ndarray, np.ndarray]:
        best, least, done = np.empty(self.n_states, np.int64), np.empty(self.n_states), 0
        with self.long_pass() as report:
            for block in self.blocks():
                least_of_states(block.pair_start, block.actions, function(block), block.states, best, least)
                report(done := done + block.n_states)
        return self.pair_numbers(np.arange(self.n_states), best), least

    def repriced(self, function: PairFunction) -> "ComputedRows":
        return ComputedRows(self.source, self._comm, self.progress, (*self._prices, function), self._memory)

    def count_pairs(self) -> int:
        n_pairs = done = 0
        with self.long_pass() as report:
            for block in self.blocks():
                n_pairs += block.n_pairs
                report(done := done + block.n_states)
        return n_pairs

    def listed(self, is_wanted: PairFunction | None = None) -> PairList:
        def kept(block: PairList) -> Pairs:
            return block.to_pairs(None if is_wanted is None else np.flatnonzero(is_wanted(block)))

        def require_room(n_bytes: float) -> None:
            # A search of the graph gathers the pairs of all ranks.
            pairs = f"the pairs of {self.source.spec.n_states:,} states and {self._m:,} actions"
            require_room_to_expand(n_bytes * self._comm.size, pairs)

        parts, n_bytes, done = [self._kind.to_pairs()], 0, 0
        with self.long_pass() as report:
            sample = self.sampled_states() - self.offset
            sampled_bytes = sum(kept(block).nbytes for block in self.blocks_of(sample))
            require_room(sampled_bytes * self.n_states / max(len(sample), 1))
            for block in self.blocks():
                parts.append(kept(block))
                require_room(n_bytes := n_bytes + parts[-1].nbytes)
                report(done := done + block.n_states)
            pairs = join_pairs(parts)
        listed = self.source.holding(pairs, starts_of(np.bincount(pairs.states, minlength=self.n_states)), None)
        return dataclasses.replace(listed, longest_row=self.longest_row)

    def to_pairs(self, chosen: np.ndarray | None = None) -> Pairs:
        """With copies of the rows, since those of the last policy are kept."""
        return self.listed().to_pairs() if chosen is None else self._block_of(chosen).to_pairs(np.arange(len(chosen)))

    def sampled_states(self, n_pairs: int = _SAMPLED_PAIRS) -> np.ndarray:
        """This rank's part of a sample of all states, which is the same however they are shared out."""
        owned, n = self.source.owned, self.source.spec.n_states
        sample = spread_sample(range(n), max(n_pairs // self._m, _FEWEST_SAMPLED_STATES))
        return sample[(sample >= owned.start) & (sample < owned.stop)]

    def digest(self, first_state: int, states_of_columns: np.ndarray) -> int:
        """Of a sample only. It guards against resuming from another model's checkpoint, which would only cost time."""
        with self.long_pass():
            blocks = self.blocks_of(self.sampled_states() - self.offset)
            return sum(block.digest(first_state, states_of_columns) for block in blocks)
