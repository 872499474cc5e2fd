"""The sources that make pairs from a user's functions, and how they are shared among the ranks and assembled."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.kernels.choices import copy_row_numbers, states_of_pairs
from ipi_petsc.kernels.windows import list_windows
from ipi_petsc.model.arguments.matrices import as_indices
from ipi_petsc.model.assembly.listed import list_of, work_of_pairs
from ipi_petsc.model.assembly.materialise import MergingRepeats
from ipi_petsc.model.assembly.pipeline import Assembly, assemble
from ipi_petsc.model.callbacks.independence import Watched
from ipi_petsc.model.callbacks.returned import OfPairs, scalar_pairs, scalar_payoffs
from ipi_petsc.model.callbacks.tables import ByBlocks, ByRuns, PairTable, even_runs
from ipi_petsc.model.checks.costs import available_in
from ipi_petsc.model.checks.memory_estimate import require_room_for_a_state
from ipi_petsc.model.linalg.csr import Csr, row_number_type
from ipi_petsc.model.linalg.dense import as_stored
from ipi_petsc.model.model import Model
from ipi_petsc.model.pairs import Pairs, join_pairs
from ipi_petsc.model.spaces.sampling import spread_sample
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.storage.computed import BLOCK_PAIRS
from ipi_petsc.model.storage.source import PairSource, Room
from ipi_petsc.model.storage.store import PairList, Windows
from ipi_petsc.model.transitions.own_rows import OwnRows
from ipi_petsc.model.transitions.post_decision import PostDecisionRows
from ipi_petsc.model.transitions.rows import Rows
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.layout import share_of
from ipi_petsc.runtime.memory import memory_bytes, require_memory

SomeSource = TypeVar("SomeSource", bound="FunctionSource")

_SAMPLES_PER_RANK = 128
_BYTES_PER_STATE = 40
_PAIRS_OF_LONG_RUN = 1 << 16


class FunctionSource(PairSource):
    """It is made for all states, and can then be narrowed to those of any rank."""

    block_entries = 1 << 19  # that a run of states should have, so that a callback's temporaries stay in the cache

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.owned = range(spec.n_states)

    def of_states(self: SomeSource, owned: range) -> SomeSource:
        twin = self._twin()
        twin.owned = owned
        return twin

    def for_stage(self, number: int) -> "FunctionSource":
        """One that need only be right for the states of this stage, and may be quicker for them."""
        return self

    def blocks(self) -> Iterator[PairList]:
        """The runs grow from one state, since nothing is known of the length of the rows."""
        first = 0
        length = 1
        while True:
            block = self._run(range(first, min(first + length, len(self.owned))))
            first += block.n_states
            length = self._next_length(block)
            yield block
            del block  # so that two are never held
            if first == len(self.owned):
                return

    def _run(self, own_states: range) -> PairList:
        return self.block(Windows.whole(own_states, self.spec.n_actions))

    def _next_length(self, block: PairList) -> int:
        fitting = self.block_entries * block.n_states // max(block.rows.matrix.n_entries, 1)
        return max(1, min(8 * block.n_states, fitting))

    def shares(self, comm: Communicator) -> np.ndarray | None:
        """The work of each state, interpolated from a sample; or None if all are alike. Collective."""
        sample = spread_sample(range(self.spec.n_states), _SAMPLES_PER_RANK * comm.size)
        works = []
        with comm.failing_together():
            for state in np.array_split(sample, comm.size)[comm.rank].tolist():
                lengths = self._run(range(state, state + 1)).rows.matrix.lengths()
                works.append(work_of_pairs(np.zeros(len(lengths), np.int64), lengths, 1)[0])
        return np.interp(np.arange(self.spec.n_states), sample, comm.concatenate(np.array(works, np.float64)))

    def least_bytes(self, comm: Communicator) -> int:
        """For a refusal at once. With a row for each pair, even trying so many pairs would take too long."""
        return 8 * self.spec.n_states * max(1, self.spec.n_actions // comm.size)

    def for_storing(self) -> tuple[PairSource, list[Watched]]:
        """The source to materialise, and the functions in it that are to be checked afterwards."""
        return MergingRepeats(self, self.block_entries), []


class ScalarSource(FunctionSource):
    """From functions of one state and one action."""

    block_entries = 1 << 15

    def __init__(self, spec: Spec, payoff: Callable[[int, int], Any], transitions: Callable[[int, int], Any]) -> None:
        super().__init__(spec)
        self._payoff = payoff
        self._transitions = transitions

    def block(self, windows: Windows) -> PairList:
        _, states, actions = list_windows(*windows, self.owned.start)
        found = scalar_pairs(
            self.spec, self._transitions, self._payoff, zip(states.tolist(), actions.tolist(), strict=True)
        )
        payoffs = np.full(len(states), self.spec.unavailable)
        payoffs[found.places] = found.payoffs
        available = available_in(self.spec, windows, self.owned.start, payoffs)
        return PairList(*available, OwnRows.of(found.csr), self.owned.start, windows.states)

    def is_available(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return scalar_payoffs(self.spec, self._payoff)(self.owned.start + states, actions) != self.spec.unavailable


class VectorisedSource(FunctionSource):
    """From functions of arrays of pairs. ``rows`` gets only those that ``payoffs`` has left available."""

    _what_rows_give = "the next state"

    def __init__(self, spec: Spec, payoffs: OfPairs, rows: Callable[[np.ndarray, np.ndarray], Any]) -> None:
        super().__init__(spec)
        self._payoffs = payoffs
        self._rows = rows

    def block(self, windows: Windows) -> PairList:
        has_table = isinstance(self._payoffs, ByRuns) or isinstance(self._rows, PairTable)
        run = windows.as_run(self.spec.n_actions) if has_table else None
        return self._block(windows, run and self.owned[run.start : run.stop])

    def _block(self, windows: Windows, run: range | None, room: Room | None = None) -> PairList:
        """``run`` has the windows' states, if they are known to follow each other and to have all their actions."""
        if not len(windows.states):
            payoffs = np.zeros(0)
        elif run and isinstance(self._payoffs, ByRuns):
            payoffs = self._payoffs.of_run(run).reshape(-1)
        else:
            payoffs = self._payoffs(*list_windows(*windows, self.owned.start)[1:])
        pair_start, actions, costs = available_in(self.spec, windows, self.owned.start, payoffs, room)
        rows = self._rows_of(windows, run, pair_start, actions, room)
        return PairList(pair_start, actions, costs, rows, self.owned.start, windows.states)

    def is_available(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        if not len(states):
            return np.zeros(0, bool)
        return self._payoffs(self.owned.start + states, actions.copy()) != self.spec.unavailable

    def for_storing(self) -> tuple[PairSource, list[Watched]]:
        twin, watched = self._watched()
        return MergingRepeats(twin, self.block_entries), watched

    def _watched(self) -> tuple["VectorisedSource", list[Watched]]:
        twin = self._twin()
        if not isinstance(self._payoffs, ByRuns):
            twin._payoffs = Watched(self._payoffs, f"the {self.spec.payoff}s")
        if not isinstance(self._rows, ByBlocks):
            twin._rows = Watched(self._rows, self._what_rows_give)
        return twin, [function for function in (twin._payoffs, twin._rows) if isinstance(function, Watched)]

    def _rows_of(
        self, windows: Windows, run: range | None, pair_start: np.ndarray, actions: np.ndarray, room: Room | None
    ) -> Rows:
        if not len(actions):
            return OwnRows.of(Csr(np.zeros(1, np.int64), np.zeros(0, np.int32), np.zeros(0)))
        return OwnRows.of(self._rows(*self._arguments(windows, pair_start, actions)))

    def _arguments(
        self, windows: Windows, pair_start: np.ndarray, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """They are new arrays, since a function may write to them."""
        return states_of_pairs(windows.states + self.owned.start, pair_start), actions.astype(np.int64)


class PostDecisionSource(VectorisedSource):
    """``after`` gives the number of each pair's row, among the first ``n_rows`` of the matrix that ``rows`` have."""

    _what_rows_give = "the rows from after"

    def __init__(self, spec: Spec, payoffs: OfPairs, after: OfPairs, rows: PostDecisionRows, n_rows: int) -> None:
        super().__init__(spec, payoffs, after)
        self._shared = rows
        self._n_rows = n_rows

    def blocks(self) -> Iterator[PairList]:
        return self.blocks_written_to(lambda n_pairs: None)

    def blocks_written_to(self, room: Callable[[int], Room | None]) -> Iterator[PairList]:
        m = self.spec.n_actions
        # Without temporaries for each pair, longer runs stay in the cache too, and save calls.
        has_few_temporaries = isinstance(self._payoffs, ByRuns) and isinstance(self._rows, ByBlocks)
        n_pairs = _PAIRS_OF_LONG_RUN if has_few_temporaries else BLOCK_PAIRS
        length = max(len(self.owned) if self._is_one_run() else n_pairs // m, 1)
        runs = self._payoffs.runs if isinstance(self._payoffs, ByRuns) else even_runs
        for run in runs(self.owned, length) if self.owned else [self.owned]:
            own_states = range(run.start - self.owned.start, run.stop - self.owned.start)
            yield self._block(Windows.whole(own_states, m), run, room(len(run) * m))

    def _is_one_run(self) -> bool:
        """Tables that need no temporaries are quickest read at once, if their pairs are sure to fit."""
        payoffs, after = self._payoffs, self._rows
        if not isinstance(payoffs, PairTable) or not isinstance(after, PairTable):
            return False
        fits = 4 * payoffs.numbers.nbytes < memory_bytes()
        return fits and payoffs.is_read_in_place(np.float64) and after.is_read_in_place(np.int32, np.int64)

    def shares(self, comm: Communicator) -> None:
        return None

    def least_bytes(self, comm: Communicator) -> int:
        return 0  # few of the pairs may be available

    def for_storing(self) -> tuple[PairSource, list[Watched]]:
        return self._watched()

    def _rows_of(
        self, windows: Windows, run: range | None, pair_start: np.ndarray, actions: np.ndarray, room: Room | None
    ) -> Rows:
        row_of = (
            room.row_of[: len(actions)] if room else np.empty(len(actions), row_number_type(self._shared.matrix.n_rows))
        )
        if not len(actions):
            return self._shared.naming(row_of)
        if isinstance(self._rows, ByBlocks):
            states = run or windows.states + self.owned.start
            if self._rows.fill(states, pair_start, actions, self._n_rows, row_of):
                return self._shared.naming(row_of)
        given = as_stored(as_indices(self._rows(*self._arguments(windows, pair_start, actions)), "after"), np.int64)
        if not copy_row_numbers(given, self._n_rows, row_of):
            pair = np.argmax((given < 0) | (given >= self._n_rows))
            state = self._arguments(windows, pair_start, actions)[0][pair]
            raise after_error(self.spec, state, actions[pair], given[pair], self._n_rows)
        return self._shared.naming(row_of)


class RunSource(FunctionSource):
    """From a function of our own, which makes all the pairs of a run of states."""

    def __init__(self, spec: Spec, make_run: Callable[[range], Pairs]) -> None:
        super().__init__(spec)
        self._make_run = make_run

    def block(self, windows: Windows) -> PairList:
        first = windows.states.min()
        run = self._run(range(first, windows.states.max() + 1))
        return dataclasses.replace(run.window(windows._replace(states=windows.states - first)), states=windows.states)

    def _run(self, own_states: range) -> PairList:
        states = self.owned[own_states.start : own_states.stop]
        listed = list_of(self.spec, states, self._make_run(states) if states else join_pairs([]))
        return dataclasses.replace(listed, offset=self.owned.start, states=np.arange(own_states.start, own_states.stop))


def after_error(spec: Spec, state: int, action: int, row: int, n_rows: int) -> ModelError:
    return spec.row_error(state, action, f"after is {row}, out of range: P has rows 0 to {n_rows - 1}")


def assemble_functions(source: FunctionSource, how: Assembly, is_even: bool = False) -> Model:
    """Each rank calls the functions for its own states. ``is_even`` says that all are of one size. Collective."""
    spec, comm = source.spec, how.comm
    if not how.store:
        require_room_for_a_state(spec)
        own_source = source.of_states(share_of(comm, spec.n_states))
        own_source.block_entries = BLOCK_PAIRS  # a pass that stores nothing has no use for larger blocks
        return assemble(own_source, how)
    what = f"a model of {spec.n_states:,} states"
    require_memory(source.least_bytes(comm), what, remedy=how.remedy)
    require_room_for_a_state(spec)
    require_memory(_BYTES_PER_STATE * spec.n_states / comm.size, what)
    shares = None if is_even or comm.size == 1 else source.shares(comm)
    own, watched = source.of_states(share_of(comm, spec.n_states, shares)).for_storing()
    model = assemble(own, how, is_even)
    with comm.failing_together():
        for function in watched:
            function.check(spec)
    return model
