"""Stages that a user's functions make whenever they are needed.

The functions are one source of pairs, which has the stage as the first of its states' axes. So structure is found, and
whatever does not depend on the stage is tabulated, once for all stages. Its rows lead to the states of one stage.
"""

from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError, RowError
from ipi_petsc.model.arguments.frames import in_order_of_pairs
from ipi_petsc.model.arguments.matrices import as_numbers
from ipi_petsc.model.arguments.of_points import discount_of_stage, discounts_by
from ipi_petsc.model.assembly.dead_ends import WithDeadEnds
from ipi_petsc.model.assembly.on_demand import WholeStates, computed_model, needs_whole_states
from ipi_petsc.model.assembly.pipeline import Assembly, check_agreement, with_valid_rows
from ipi_petsc.model.callbacks.freezing import frozen
from ipi_petsc.model.callbacks.pair_source import FunctionSource, assemble_functions
from ipi_petsc.model.callbacks.returned import OfPairs
from ipi_petsc.model.callbacks.tables import PairTable
from ipi_petsc.model.checks.memory_estimate import require_room_for_a_state
from ipi_petsc.model.derived.payoff_forms import payoffs_of
from ipi_petsc.model.derived.repricing import Repriced, with_new_payoffs
from ipi_petsc.model.model import Model
from ipi_petsc.model.search.strategy import FULL_SEARCH, Search
from ipi_petsc.model.spaces.space import widened
from ipi_petsc.model.spec import Spec, Stage
from ipi_petsc.model.stages.batch import Batch, Batches
from ipi_petsc.model.stages.stages import Stages
from ipi_petsc.model.storage.computed import BLOCK_PAIRS, ComputedPairs
from ipi_petsc.model.storage.source import PairSource, Wrapper
from ipi_petsc.model.storage.store import PairList, Windows
from ipi_petsc.runtime.layout import Layout, share_of


def assemble_in_stages(source: FunctionSource, how: Assembly) -> Model | Stages:
    """As ``assemble_functions``, for a source that may have stages. Collective."""
    return ComputedStages(source, how) if source.spec.all_stages else assemble_functions(source, how)


class _OneStage(Wrapper):
    def __init__(self, of_all: FunctionSource, spec: Spec, owned: range) -> None:
        assert spec.stage is not None
        first = spec.stage.number * spec.n_states
        source = of_all.for_stage(spec.stage.number).of_states(range(first + owned.start, first + owned.stop))
        source.block_entries = BLOCK_PAIRS
        super().__init__(source, spec)
        self.owned = owned

    def _changed(self, block: PairList) -> PairList:
        return PairList(block.pair_start, block.actions, block.costs, block.rows, self.owned.start, block.states)


class _WithNewPayoffs(FunctionSource):
    def __init__(self, source: FunctionSource, spec: Spec, payoffs: OfPairs) -> None:
        super().__init__(spec)
        self._source = source
        self._payoffs = payoffs

    def for_stage(self, number: int) -> FunctionSource:
        return _WithNewPayoffs(self._source.for_stage(number), self.spec, self._payoffs)

    def block(self, windows: Windows) -> PairList:
        return Repriced(self._source.of_states(self.owned), self.spec, self._payoffs).block(windows)


def _in_every_stage(given: Any, spec: Spec) -> OfPairs:
    """From an array, or a function of numbers, for the states of one stage."""
    n, name = spec.n_live_states, f"{spec.payoff}s"
    if callable(given):
        of_stage = payoffs_of(spec, frozen(given), False, store=False)
    else:
        table = as_numbers(in_order_of_pairs(given, spec, name), name).astype(np.float64)
        if len(table) not in (n, spec.n_states):
            raise ModelError(f"with stages, an array of {name} has a row for each state, not for each pair")
        of_stage = PairTable(np.broadcast_to(table.reshape(len(table), -1)[:n], (n, spec.n_actions)))
    return lambda states, actions: of_stage(states % n, actions)


class ComputedStages(Stages):
    """Making one tries a few states of several stages, so that most mistakes show before the first solve."""

    share_layout = True

    def __init__(self, source: FunctionSource, how: Assembly) -> None:
        assert source.spec.all_stages is not None
        axis, spec = source.spec.all_stages
        super().__init__(axis, how.periodic)
        check_agreement(spec, how.comm, how.rules)
        require_room_for_a_state(spec)
        self._source = source
        self._spec = spec.changed(structure=source.spec.structure)
        self._how = how
        self._owned = share_of(how.comm, spec.n_states)
        self._search: Search = FULL_SEARCH
        self._has_dead_ends = False
        self._layout: Layout | None = None
        self._batches = Batches(source, how.rules) if how.comm.size == 1 and not spec.substochastic else None
        self._needs_whole_states = False
        for number in sorted({0, len(self) - 1}):
            probed = computed_model(self._valid_pairs(number), how.comm, how.progress, checks_calls=False)
            self._has_dead_ends |= probed.spec.has_dead_ends
            self._layout = probed.layout
        try:
            self._needs_whole_states = needs_whole_states(WithDeadEnds(source), how.comm)
        except RowError:  # the functions may take only one stage at a time. A true fault shows again in its stage.
            self._batches = None
            self._needs_whole_states = needs_whole_states(WithDeadEnds(self._valid_pairs(0)), how.comm)

    def _valid_pairs(self, number: int) -> PairSource:
        pairs: PairSource = _OneStage(self._source, self._spec.changed(stage=Stage(self.axis, number)), self._owned)
        pairs = with_valid_rows(WholeStates(pairs) if self._needs_whole_states else pairs, self._how)
        return WithDeadEnds(pairs) if self._has_dead_ends else pairs

    def _model(self, number: int) -> Model:
        assert self._layout is not None
        source = self._valid_pairs(number)
        with self._how.comm.failing_together():
            pairs = ComputedPairs(source, self._how.comm, self._how.progress)
        return Model(source.spec, self._layout, pairs, self._search)

    def admit_dead_ends(self) -> bool:
        had_some, self._has_dead_ends = self._has_dead_ends, True
        self._first = None
        return not had_some

    def with_monotone_search(self, monotone: Any) -> "ComputedStages":
        twin = self._twin()
        twin._search = self.first.with_monotone_search(monotone).search
        return twin

    def with_new_payoffs(self, given: Any, maximize: bool, coordinates: bool | None) -> Stages:
        """They are checked on the first stage, and then join the source, so that they are looked into only once."""
        first = with_new_payoffs(self.first, given, maximize, coordinates).spec
        spec = self._spec.changed(maximize=maximize, axis_ends=first.axis_ends).with_stage_axis(self.axis)
        if callable(given) and coordinates is not False:
            payoffs = payoffs_of(spec, frozen(given), coordinates, store=False)
        else:
            payoffs = _in_every_stage(given, first)
        repriced = ComputedStages(_WithNewPayoffs(self._source, spec, payoffs), self._how)
        repriced._discount = self._discount
        return repriced

    def batch(self, stop: int) -> Batch | None:
        if self._batches is None or not self._search.is_exhaustive:
            return None
        batch = self._batches.before(stop)
        return batch and batch._replace(discounts=self._discounts_in(batch.stages))

    def _discounts_in(self, stages: range) -> np.ndarray:
        """With an axis for the stages, one for the states and one for the actions, each perhaps of length 1."""
        spec = self.first.spec
        if not callable(self._discount):
            table = np.asarray(spec.discount if spec.discounts is None else spec.discounts)
            return table.reshape(1, len(table) if table.ndim else 1, -1).copy()
        at = discount_of_stage(spec, self._discount)
        of_stages = [at(point) for point in widened(self.axis[Stage(self.axis, 0).name][stages.start : stages.stop])]
        if None not in of_stages:
            return np.array(of_stages).reshape(-1, 1, 1)
        specs = (self._spec.changed(stage=Stage(self.axis, number)) for number in stages)
        return np.stack(np.broadcast_arrays(*(np.atleast_2d(discounts_by(each, self._discount)) for each in specs)))
