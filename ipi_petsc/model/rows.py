"""The storage form of a model (``Rows``), and the unchecked form in which constructors hand it in (``Pairs``)."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.errors import RowError
from ipi_petsc.kernels.rows import mark_columns, take_rows
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.memory import releasable_array, require_memory

IN_TURN = np.zeros(0, np.int32)  # as ``row_of``: pair i has row i, which need not be stored


@dataclass(frozen=True)
class Rows:
    """The available state-action pairs of one rank's states, ordered by state and then by action, and their CSR rows.

    A pair names its row, so that pairs can share one. Each row is sorted, positive and sums to 1, and its columns are
    those of the rank's ``Layout``. Only where a criterion has reduced a model is a row empty: the process ends there.
    """

    pair_start: np.ndarray  # int64, for each own state and one more
    actions: np.ndarray  # int32, for each pair
    costs: np.ndarray  # float64, for each pair: always to be minimised
    row_start: np.ndarray  # int64, for each row and one more
    columns: np.ndarray  # uint32
    probabilities: np.ndarray  # float64
    longest_row: int  # on any rank
    row_of: np.ndarray = field(default_factory=lambda: IN_TURN)  # int32, for each pair

    @property
    def are_shared(self) -> bool:
        return len(self.row_of) > 0

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The leading arguments of the Bellman kernels."""
        return self.pair_start, self.costs, self.row_start, self.columns, self.probabilities

    @property
    def csr(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.row_start, self.columns, self.probabilities

    def of(self, pairs: np.ndarray) -> np.ndarray:
        """The rows of these pairs."""
        return self.row_of[pairs].astype(np.int64) if self.are_shared else pairs

    def states_of_pairs(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.pair_start) - 1, dtype=np.int32), np.diff(self.pair_start))

    def only(self, kept: np.ndarray) -> "Rows":
        """A copy with the pairs of these indices, which are sorted."""
        pairs = Pairs(self.states_of_pairs(), self.actions, self.costs, *self.csr, self.row_of).take(kept)
        pair_start = starts_of(np.bincount(pairs.states, minlength=len(self.pair_start) - 1))
        return Rows(pair_start, pairs.actions, pairs.payoffs, *pairs.csr, self.longest_row, pairs.row_of)

    def take_one_each(self, chosen: np.ndarray) -> "Rows":
        csr = take_csr(*self.csr, self.of(chosen))
        return Rows(np.arange(len(chosen) + 1), self.actions[chosen], self.costs[chosen], *csr, self.longest_row)


@dataclass
class Pairs:
    """State-action pairs with their rows, in the user's sign and with states as columns."""

    states: np.ndarray
    actions: np.ndarray
    payoffs: np.ndarray
    row_start: np.ndarray
    columns: np.ndarray
    probabilities: np.ndarray
    row_of: np.ndarray = field(default_factory=lambda: IN_TURN)

    @classmethod
    def of_all_actions(cls, states: range, n_actions: int, payoffs: np.ndarray, *csr: np.ndarray) -> "Pairs":
        return cls(*all_pairs(states, n_actions), payoffs.reshape(-1), *csr)

    def take(self, chosen: np.ndarray) -> "Pairs":
        """A copy of the pairs with these indices, and of the rows that they name."""
        rows, row_of = chosen, IN_TURN
        if len(self.row_of):
            rows, row_of = rows_in_use(self.row_of[chosen], len(self.row_start) - 1)
        csr = take_csr(self.row_start, self.columns, self.probabilities, rows)
        return Pairs(self.states[chosen], self.actions[chosen], self.payoffs[chosen], *csr, row_of)

    def expanded(self) -> "Pairs":
        """With a row of its own for each pair."""
        if not len(self.row_of):
            return self
        entries = np.diff(self.row_start) @ np.bincount(self.row_of, minlength=len(self.row_start) - 1)
        require_memory(12 * entries, f"a row for each pair, with {entries:,} entries in all,")
        return Pairs(self.states, self.actions, self.payoffs, *take_csr(*self.csr, self.row_of))

    @property
    def csr(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.row_start, self.columns, self.probabilities

    def lengths(self) -> np.ndarray:
        """Of each pair's row."""
        return np.diff(self.row_start)[self.row_of if len(self.row_of) else slice(None)]

    def blame(self, spec: Spec, pair: int, complaint: str) -> RowError:
        return spec.row_error(self.states[pair], self.actions[pair], complaint)

    def keys(self, n_actions: int) -> np.ndarray:
        """Each pair's row number s * m + a."""
        return self.states.astype(np.int64) * n_actions + self.actions

    def pairs_of_entries(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.states)), np.diff(self.row_start))

    def matrix(self, n_states: int) -> Any:
        """The rows as a SciPy CSR matrix."""
        import scipy.sparse as sp

        return sp.csr_matrix(
            (self.probabilities, self.columns, self.row_start), shape=(len(self.row_start) - 1, n_states)
        )


@dataclass
class SharedRows(Pairs):
    """Each row that pairs share, once, with a pair that names it."""

    numbers: np.ndarray = field(default_factory=lambda: IN_TURN)  # in the user's matrix

    def blame(self, spec: Spec, pair: int, complaint: str) -> RowError:
        return super().blame(spec, pair, f"in row {self.numbers[pair]} of P, {complaint}")


class Choices(NamedTuple):
    """The checked pairs of one rank's states, without their rows. The fields are those of ``Rows``."""

    pair_start: np.ndarray
    actions: np.ndarray
    costs: np.ndarray
    row_of: np.ndarray | None = None

    def with_end(self, row: int) -> "Choices":
        """And one more state, which has one free action, with this row."""
        row_of = None if self.row_of is None else np.append(self.row_of, np.int32(row))
        pair_start = np.append(self.pair_start, self.pair_start[-1] + 1)
        return Choices(pair_start, np.append(self.actions, np.int32(0)), np.append(self.costs, 0.0), row_of)


def take_csr(
    row_start: np.ndarray, columns: np.ndarray, probabilities: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    row_start, chosen = row_start.astype(np.int64, copy=False), chosen.astype(np.int64, copy=False)
    starts = starts_of(row_start[chosen + 1] - row_start[chosen])
    require_memory(12 * int(starts[-1]), f"{len(chosen):,} rows, with {starts[-1]:,} entries in all,")
    taken = np.empty(starts[-1], columns.dtype), np.empty(starts[-1], probabilities.dtype)
    for source, target in zip((columns, probabilities), taken, strict=True):
        take_rows(row_start, source, chosen, target)
    return starts, *taken


def rows_in_use(row_of: np.ndarray, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Those rows, and ``row_of`` as indices among them."""
    is_used = np.zeros(n_rows, np.bool_)
    mark_columns(row_of.view(np.uint32), is_used)
    return np.flatnonzero(is_used), row_of if is_used.all() else (np.cumsum(is_used, dtype=np.int32) - 1)[row_of]


def all_pairs(states: range, n_actions: int) -> tuple[np.ndarray, np.ndarray]:
    own = np.arange(states.start, states.stop, dtype=np.int32)
    return np.repeat(own, n_actions), np.tile(np.arange(n_actions, dtype=np.int32), len(own))


def starts_of(lengths: Any) -> np.ndarray:
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts


def join_arrays(parts: list[np.ndarray]) -> np.ndarray:
    """Concatenate and empty the list, freeing each part once it is copied, so that memory never doubles."""
    if len(parts) == 1:
        return parts.pop()
    whole = releasable_array(sum(map(len, parts)), np.result_type(*{part.dtype for part in parts}))
    stop = len(whole)
    while parts:
        part = parts.pop()
        whole[stop - len(part) : stop] = part
        stop -= len(part)
    return whole


def join_pairs(blocks: list[Pairs]) -> Pairs:
    """Concatenate and empty the list."""
    if len(blocks) == 1:
        return blocks.pop()
    if not blocks:
        index, number = np.zeros(0, np.int32), np.zeros(0)
        return Pairs(index, index, number, np.zeros(1, np.int64), index, number)
    parts = {field.name: [getattr(block, field.name) for block in blocks] for field in fields(Pairs)}
    blocks.clear()
    row_start = starts_of(join_arrays([np.diff(starts) for starts in parts.pop("row_start")]))
    return Pairs(row_start=row_start, **{name: join_arrays(arrays) for name, arrays in parts.items()})
