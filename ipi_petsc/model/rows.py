"""The storage form of a model (``Rows``), and the unchecked form in which constructors hand it in (``Pairs``)."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ipi_petsc.kernels.rows import take_rows
from ipi_petsc.runtime.memory import releasable_array


@dataclass(frozen=True)
class Rows:
    """CSR over the available state-action pairs of one rank's states, ordered by state and then by action.

    Each row is sorted, positive and sums to 1. Columns are those of the rank's ``Layout``.
    """

    pair_start: np.ndarray  # int64, for each own state and one more
    actions: np.ndarray  # int32, for each pair
    costs: np.ndarray  # float64, for each pair: always to be minimised
    row_start: np.ndarray  # int64, for each pair and one more
    columns: np.ndarray  # uint32
    probabilities: np.ndarray  # float64
    longest_row: int  # on any rank

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The leading arguments of the Bellman kernels."""
        return self.pair_start, self.costs, self.row_start, self.columns, self.probabilities

    @property
    def csr(self) -> tuple[np.ndarray, ...]:
        return self.row_start, self.columns, self.probabilities

    def take_one_each(self, chosen: np.ndarray) -> "Rows":
        csr = take_csr(self.row_start, self.columns, self.probabilities, chosen)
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

    @classmethod
    def of_all_actions(cls, states: range, n_actions: int, payoffs: np.ndarray, *csr: np.ndarray) -> "Pairs":
        return cls(*all_pairs(states, n_actions), payoffs.reshape(-1), *csr)

    def take(self, chosen: np.ndarray) -> "Pairs":
        """A copy of the pairs with these indices."""
        csr = take_csr(self.row_start, self.columns, self.probabilities, chosen)
        return Pairs(self.states[chosen], self.actions[chosen], self.payoffs[chosen], *csr)

    def keys(self, n_actions: int) -> np.ndarray:
        """Each pair's row number s * m + a."""
        return self.states.astype(np.int64) * n_actions + self.actions

    def pairs_of_entries(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.states)), np.diff(self.row_start))

    def matrix(self, n_states: int) -> Any:
        """The rows as a SciPy CSR matrix."""
        import scipy.sparse as sp

        return sp.csr_matrix((self.probabilities, self.columns, self.row_start), shape=(len(self.states), n_states))


def take_csr(
    row_start: np.ndarray, columns: np.ndarray, probabilities: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    row_start, chosen = row_start.astype(np.int64, copy=False), chosen.astype(np.int64, copy=False)
    starts = starts_of(row_start[chosen + 1] - row_start[chosen])
    taken = np.empty(starts[-1], columns.dtype), np.empty(starts[-1], probabilities.dtype)
    for source, target in zip((columns, probabilities), taken, strict=True):
        take_rows(row_start, source, chosen, target)
    return starts, *taken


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
