"""Checking the entries of rows, and bringing them to the types and the order in which they are stored."""

from typing import Any

import numpy as np

from ipi_petsc.kernels import rows as kernels
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.spec import Spec


def as_stored(array: np.ndarray, dtype: Any) -> np.ndarray:
    """Contiguous and writable: Numba would compile a kernel again for any other kind of array."""
    return array if array.dtype == dtype and array.flags.carray else np.array(array, dtype, order="C")


class TidiedEntries:
    """Tidies ``pairs`` in place, in one pass if they are in order already, and keeps what that pass found.

    That is each row's sum as ``sums``, whether all ``sum_to_one``, and the length of the ``longest``.
    """

    def __init__(self, spec: Spec, pairs: Pairs, is_lent: bool, wants_copy: bool) -> None:
        self._spec, self._pairs, self._is_lent = spec, pairs, is_lent
        self._is_matrix = is_lent
        if pairs.columns.dtype != np.int32:
            self._check_range()
        given = pairs.row_start, pairs.columns, pairs.probabilities
        pairs.row_start = np.array(given[0], np.int64) if is_lent else as_stored(given[0], np.int64)
        pairs.columns, pairs.probabilities = as_stored(given[1], np.int32), as_stored(given[2], np.float64)
        self.sums = np.empty(len(pairs.row_start) - 1)
        if not self._survey(is_lent and wants_copy):
            self._check_range()
            self._complain(np.isnan(pairs.probabilities), "the probability of moving to {state} is NaN")
            negative = "the probability of moving to {state} is negative ({p:g}){rates}"
            self._complain(pairs.probabilities < kernels.ROUNDED_ZERO, negative)
            self._make_own()
            kernels.tidy_rows(pairs.row_start, pairs.columns, pairs.probabilities)
            kept = pairs.row_start[-1]
            pairs.columns, pairs.probabilities = pairs.columns[:kept], pairs.probabilities[:kept]
            self._survey(False)

    def normalise(self) -> None:
        self._make_own()
        kernels.normalise_rows(self._pairs.row_start, self._pairs.probabilities, self.sums)

    def _make_own(self) -> None:
        if self._is_lent:
            self._survey(True)

    def _survey(self, copies: bool) -> bool:
        pairs = self._pairs
        given = pairs.columns, pairs.probabilities
        copy = [np.empty(len(array) if copies else 0, array.dtype) for array in given]
        found = kernels.survey_rows(pairs.row_start, *given, self._spec.n_states, self.sums, *copy)
        is_tidy, self.sum_to_one, self.longest = found
        if copies:
            pairs.columns, pairs.probabilities = copy
            self._is_lent = False
        return is_tidy

    def _check_range(self) -> None:
        columns, n = self._pairs.columns, self._spec.n_states
        if len(columns) and not 0 <= columns.min() <= columns.max() < n:
            what = "in P, row {row}: the index" if self._is_matrix else "the next state"
            self._complain((columns < 0) | (columns >= n), f"{what} {{column}} is out of range (0 to {n - 1})")

    def _complain(self, faulty: np.ndarray, complaint: str) -> None:
        spec, pairs = self._spec, self._pairs
        for entry in np.flatnonzero(faulty)[:1]:
            pair, column = np.searchsorted(pairs.row_start, entry, side="right") - 1, int(pairs.columns[entry])
            row, p = pairs.probabilities[pairs.row_start[pair] : pairs.row_start[pair + 1]], pairs.probabilities[entry]
            is_generator = column == pairs.states[pair] and p < 0 and abs(row.sum()) < -1e-6 * p
            rates = "; the row sums to 0, so these seem to be rates: give continuous_time=True" if is_generator else ""
            text = complaint.format(row=pair, column=column, state=spec.state_name(column), p=p, rates=rates)
            raise pairs.blame(spec, int(pair), text)
