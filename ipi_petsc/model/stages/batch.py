"""Several small stages at once. A call of the user's functions, or of a kernel, would take longer than one's work."""

from typing import NamedTuple

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.kernels.stages import backward_through
from ipi_petsc.model.callbacks.pair_source import FunctionSource
from ipi_petsc.model.checks.row_sums import Rules
from ipi_petsc.model.checks.valid_rows import with_checked_rows
from ipi_petsc.model.linalg.csr import Csr
from ipi_petsc.model.linalg.rounding import Rounding
from ipi_petsc.model.storage.store import PairList, Windows
from ipi_petsc.model.transitions.product_rows import ProductRows
from ipi_petsc.model.transitions.shared_rows import SharedRows
from ipi_petsc.runtime.communicator import Communicator

_PAIRS = 1 << 16  # in a batch, so that its arrays stay in the cache
_ENTRIES = 1 << 20
_MOST_ENTRIES_OF_STAGE = 1 << 17  # beyond which a product is quicker a factor at a time


class Batch(NamedTuple):
    stages: range
    pairs: PairList  # of one stage's states after another's, with CSR rows. A dead end has none.
    discounts: np.ndarray = np.ones((1, 1, 1))  # by stage, state and action

    @property
    def rounding(self) -> Rounding:
        return self.pairs.rows.rounding

    @property
    def nbytes(self) -> int:
        return self.pairs.size().nbytes + self.discounts.nbytes

    def dead_ends(self) -> np.ndarray:
        """A mask, by stage and state."""
        return (self.pairs.pair_counts() == 0).reshape(len(self.stages), -1)

    def solved(self, following: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each stage's costs to go and best actions. ``fixed`` has NaN for all states but those that have ended."""
        pairs = self.pairs
        values = np.empty((len(self.stages), len(following)))
        actions = np.empty(values.shape, np.int64)
        listed = pairs.pair_start, pairs.actions, pairs.costs, pairs.rows.row_of
        backward_through(*listed, *pairs.rows.matrix, self.discounts, following, fixed, values, actions)
        return values, actions


class Batches:
    """For a source that has all stages, on one rank."""

    def __init__(self, source: FunctionSource, rules: Rules) -> None:
        self._source = source
        self._rules = rules
        self._spec = source.spec.of_one_stage
        self._length = _PAIRS // (self._spec.n_states * self._spec.n_actions)
        self._written: Csr | None = None  # all the rows of a small product
        rows = source.first_rows()
        if isinstance(rows, ProductRows):
            if rows.matrix.mean_row * min(rows.matrix.n_rows, _PAIRS // max(self._length, 1)) > _MOST_ENTRIES_OF_STAGE:
                self._length = 0
            elif rows.matrix.mean_row * rows.matrix.n_rows <= _MOST_ENTRIES_OF_STAGE:
                self._written = rows.matrix.take(np.arange(rows.matrix.n_rows))
        self._longest_row = 0  # so far

    def before(self, stop: int) -> Batch | None:
        """None if the stages are too large. None also after a fault, which is then raised for its stage alone."""
        spec = self._spec
        fitting = _ENTRIES // (spec.n_states * spec.n_actions * self._longest_row) if self._longest_row else 2
        stages = range(max(stop - min(self._length, fitting), 0), stop)
        if not stages:
            return None
        states = range(stages.start * spec.n_states, stages.stop * spec.n_states)
        try:
            pairs = self._source.block(Windows.whole(states, spec.n_actions))
            pairs = with_checked_rows(spec, pairs, Communicator(), self._rules)
        except ModelError:
            self._length = 0
            return None
        rows = pairs.rows
        self._longest_row = max(self._longest_row, 1 if isinstance(rows, ProductRows) else rows.longest)
        written = rows.written_out() if self._written is None else SharedRows(self._written, rows.row_of, rows.longest)
        return Batch(stages, pairs.with_rows(written))
