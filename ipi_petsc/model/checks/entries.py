"""Checking the entries of rows, and bringing them to the types and the order in which they are stored."""

from typing import NamedTuple

import numpy as np

from ipi_petsc.errors import RowError
from ipi_petsc.kernels import rows as kernels
from ipi_petsc.model.linalg.csr import Csr
from ipi_petsc.model.linalg.dense import as_stored
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.storage.store import PairList


class RowOwners(NamedTuple):
    """For each row of a matrix, a pair of ``block`` that moves by it, and that an error can name."""

    spec: Spec
    block: PairList
    # Where pairs share rows: that pair for each row, and the row's number in the user's matrix.
    pairs: np.ndarray | None = None
    numbers: np.ndarray | None = None

    def actions(self) -> np.ndarray:
        return self.block.actions if self.pairs is None else self.block.actions[self.pairs]

    def place_of(self, row: int) -> tuple[int, int]:
        return self.block.place_of(row if self.pairs is None else self.pairs[row])

    def error(self, row: int, complaint: str) -> RowError:
        if self.numbers is not None:
            complaint = f"in row {self.numbers[row]} of P, {complaint}"
        return self.spec.row_error(*self.place_of(row), complaint)


class TidiedEntries:
    """It sorts and merges the entries of ``matrix`` in place, in one pass if they are in order already.

    It keeps what that pass found: each row's sum as ``sums``, whether all ``sum_to_one``, and the length of the
    ``longest``. Entries that are *lent* are the user's own arrays, which are copied before anything is written.
    """

    def __init__(self, matrix: Csr, owners: RowOwners, is_lent: bool = False, wants_copy: bool = False) -> None:
        self.matrix = matrix
        self._owners = owners
        self._is_lent = self._is_users_matrix = is_lent
        if matrix.columns.dtype == np.uint32:  # as rows that have been checked before have them
            matrix = matrix._replace(columns=matrix.columns.view(np.int32))
        if matrix.columns.dtype != np.int32:
            self._check_range()
        row_start = np.array(matrix.row_start, np.int64) if is_lent else as_stored(matrix.row_start, np.int64)
        self.matrix = Csr(row_start, as_stored(matrix.columns, np.int32), as_stored(matrix.probabilities, np.float64))
        self.sums = np.empty(matrix.n_rows)
        if not self._survey(copies=is_lent and wants_copy):
            self._tidy()

    def normalise(self) -> None:
        self._make_own()
        kernels.normalise_rows(self.matrix.row_start, self.matrix.probabilities, self.sums)

    def _tidy(self) -> None:
        self._check_range()
        probabilities = self.matrix.probabilities
        if not probabilities.min(initial=0.0) >= kernels.ROUNDED_ZERO:
            self._refuse(np.isnan(probabilities), "the probability of moving to {state} is NaN")
            negative = "the probability of moving to {state} is negative ({p:g}){rates}"
            self._refuse(probabilities < kernels.ROUNDED_ZERO, negative)
        self._make_own()
        kernels.tidy_rows(*self.matrix)
        self.matrix = self.matrix.trimmed()
        self._survey(copies=False)

    def _make_own(self) -> None:
        if self._is_lent:
            self._survey(copies=True)

    def _survey(self, copies: bool) -> bool:
        """Return whether the rows are tidy."""
        copy = [np.empty(len(array) if copies else 0, array.dtype) for array in self.matrix[1:]]
        found = kernels.survey_rows(*self.matrix, self._owners.spec.n_states, self.sums, *copy)
        is_tidy, self.sum_to_one, self.longest = found
        if copies:
            self.matrix = Csr(self.matrix.row_start, *copy)
            self._is_lent = False
        return is_tidy

    def _check_range(self) -> None:
        columns = self.matrix.columns
        n = self._owners.spec.n_states
        if len(columns) and not 0 <= columns.min() <= columns.max() < n:
            what = "in P, row {row}: the index" if self._is_users_matrix else "the next state"
            self._refuse((columns < 0) | (columns >= n), f"{what} {{column}} is out of range (0 to {n - 1})")

    def _refuse(self, is_faulty: np.ndarray, complaint: str) -> None:
        if not is_faulty.any():
            return
        row_start, columns, probabilities = self.matrix
        entry = is_faulty.argmax()
        row = int(np.searchsorted(row_start, entry, side="right")) - 1
        column = int(columns[entry])
        p = probabilities[entry]
        is_negative_diagonal = column == self._owners.place_of(row)[0] and p < 0
        is_generator = (
            is_negative_diagonal and abs(probabilities[row_start[row] : row_start[row + 1]].sum()) < -1e-6 * p
        )
        rates = "; the row sums to 0, so these seem to be rates: give continuous_time=True" if is_generator else ""
        state = self._owners.spec.state_name(column)
        raise self._owners.error(row, complaint.format(row=row, column=column, state=state, p=p, rates=rates))
