"""The one way from a source of pairs to a model.

1. In continuous time, the rates are checked and uniformised.
2. The rows are checked.
3. In a substochastic model, what they lack of 1 leads to the end state.
4. The pairs are held as a list, or left to be computed on demand. A state that has none gets one of infinite cost.

Each step wraps the source. For a stored model it is materialised after each, so that no step is computed twice.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.model.assembly.dead_ends import with_dead_ends
from ipi_petsc.model.assembly.end_state import ending_episodes
from ipi_petsc.model.assembly.materialise import materialised
from ipi_petsc.model.assembly.on_demand import computed_model
from ipi_petsc.model.assembly.rates import Jumps, Uniformised
from ipi_petsc.model.checks.row_sums import Rules
from ipi_petsc.model.checks.valid_rows import check_index_width, with_checked_rows
from ipi_petsc.model.model import Model, all_states_local, localised
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.storage.source import PairSource, StoredSource, Wrapper
from ipi_petsc.model.storage.store import PairList
from ipi_petsc.model.transitions.own_rows import OwnRows
from ipi_petsc.model.transitions.product_rows import ProductRows
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.petsc import largest_index


@dataclass(frozen=True)
class Assembly:
    """How a model is to be made, as opposed to what it is."""

    comm: Communicator
    rules: Rules = dataclasses.field(default_factory=Rules)
    store: bool = True
    progress: bool | None = None
    remedy: str = ""  # it ends the message of a refusal for lack of memory
    periodic: bool = False  # for a source that has stages

    def __post_init__(self) -> None:
        if not isinstance(self.store, bool | np.bool_):
            raise ModelError(f"store must be True or False, not {self.store!r:.60}")

    @property
    def own_progress(self) -> bool | None:
        """Only rank 0 shows any."""
        return self.progress if self.comm.rank == 0 else False


def assemble(source: PairSource, how: Assembly, is_even: bool = False) -> Model:
    """``is_even`` is as for ``materialised``. Collective."""
    check_agreement(source.spec, how.comm, how.rules)
    if source.spec.continuous_time:
        source = Jumps(source)
        how = dataclasses.replace(how, rules=dataclasses.replace(how.rules, is_lent=False))
    if how.store:
        with how.comm.failing_together():
            source = materialised(source, how.own_progress, is_even, how.remedy)
    if source.spec.continuous_time:
        source = _held(Uniformised(source, how.comm, False if how.store else how.own_progress), how)
    source = with_valid_rows(source, how)
    if isinstance(source, StoredSource):
        return _stored_model(source, how.comm)
    return computed_model(source, how.comm, how.progress)


def with_valid_rows(source: PairSource, how: Assembly) -> PairSource:
    """Steps 2 and 3. Collective."""
    if source.spec.substochastic:
        source = _held(ending_episodes(_checked(source, how), how.comm), how)
    return _checked(source, how)


def _held(source: PairSource, how: Assembly) -> PairSource:
    with how.comm.failing_together():
        return materialised(source) if how.store else source


def _checked(source: PairSource, how: Assembly) -> PairSource:
    """The ranks check stored rows together, so that an error can say how many are at fault."""
    if not isinstance(source, StoredSource):
        return _CheckedRows(source, how.rules)
    return StoredSource(source.spec, source.owned, with_checked_rows(source.spec, source.pairs, how.comm, how.rules))


class _CheckedRows(Wrapper):
    def __init__(self, source: PairSource, rules: Rules) -> None:
        super().__init__(source, source.spec)
        self._rules = rules

    def _changed(self, block: PairList) -> PairList:
        return with_checked_rows(self.spec, block, Communicator(), self._rules)


def _stored_model(source: StoredSource, comm: Communicator) -> Model:
    spec, pairs = with_dead_ends(source.spec, source.owned, source.pairs, comm)
    if isinstance(pairs.rows, ProductRows):
        return Model(spec, all_states_local(comm, spec.n_states, source.owned), pairs)
    rows = pairs.csr_rows
    if spec.n_states * (rows.longest + 1) > largest_index():
        lengths = rows.matrix.lengths().astype(np.int32)
        of_pairs = lengths if isinstance(rows, OwnRows) else lengths[rows.row_of]
        check_index_width(len(source.owned), of_pairs, pairs.pair_start, comm)
    layout = localised(comm, spec.n_states, source.owned, rows.matrix.columns)
    return Model(spec, layout, dataclasses.replace(pairs, offset=layout.offset))


def check_agreement(spec: Spec, comm: Communicator, rules: Rules) -> None:
    """Of the ranks with each other, and of the options. Collective."""
    basics = spec.n_states, spec.n_actions, spec.discount_key(), spec.maximize, spec.substochastic
    if len(set(comm.allgather(basics))) > 1:
        raise ModelError("the ranks disagree on the model's size, discount factor or sense")
    if spec.continuous_time and (rules.normalize or spec.substochastic):
        name = "normalize" if rules.normalize else "substochastic"
        raise ModelError(f"{name} has no meaning in continuous time, where a row's rates may have any sum")
    if rules.normalize and spec.substochastic:
        raise ModelError("give either normalize or substochastic: both say what a sum below 1 means")
