"""The form in which constructors hand a model in, and in which it goes to files and to other ranks."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ipi_petsc.model.linalg.csr import BYTES_PER_ENTRY, IN_TURN, Csr, rows_in_use, starts_of
from ipi_petsc.model.linalg.kronecker import Kronecker
from ipi_petsc.runtime.memory import releasable_array, require_memory


@dataclass
class Pairs:
    """State-action pairs with their rows, in the user's sign and with states as columns."""

    states: np.ndarray
    actions: np.ndarray
    payoffs: np.ndarray
    row_start: np.ndarray
    columns: np.ndarray
    probabilities: np.ndarray
    row_of: np.ndarray = field(default_factory=lambda: IN_TURN)  # each pair's row, where pairs share rows
    # If there is a product, the rows are its own, and the CSR arrays are empty.
    product: Kronecker | None = field(default=None, kw_only=True)

    @classmethod
    def of_all_actions(cls, states: range, n_actions: int, payoffs: np.ndarray, *csr: np.ndarray) -> "Pairs":
        return cls(*all_pairs(states, n_actions), payoffs.reshape(-1), *csr)

    @classmethod
    def of_product(
        cls, states: np.ndarray, actions: np.ndarray, payoffs: np.ndarray, row_of: np.ndarray, product: Kronecker
    ) -> "Pairs":
        no_rows = np.zeros(1, np.int64), np.zeros(0, np.int32), np.zeros(0)
        return cls(states, actions, payoffs, *no_rows, row_of, product=product)

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: part for name, part in vars(self).items() if name != "product"}

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.arrays().values())

    def take(self, chosen: np.ndarray) -> "Pairs":
        """A copy of the pairs with these indices, and of the rows that they name."""
        if self.product:
            return Pairs.of_product(
                self.states[chosen], self.actions[chosen], self.payoffs[chosen], self.row_of[chosen], self.product
            )
        rows, row_of = chosen, IN_TURN
        if len(self.row_of):
            rows, row_of = rows_in_use(self.row_of[chosen], len(self.row_start) - 1)
        csr = self.csr.take(rows)
        return Pairs(self.states[chosen], self.actions[chosen], self.payoffs[chosen], *csr, row_of)

    def expanded(self) -> "Pairs":
        """With a row of its own for each pair."""
        if self.product:
            taken = self.product.take(self.row_of)
            return Pairs(self.states, self.actions, self.payoffs, *taken._replace(columns=taken.columns.view(np.int32)))
        if not len(self.row_of):
            return self
        entries = np.diff(self.row_start) @ np.bincount(self.row_of, minlength=len(self.row_start) - 1)
        require_memory(BYTES_PER_ENTRY * entries, f"a row for each pair, with {entries:,} entries in all,")
        return Pairs(self.states, self.actions, self.payoffs, *self.csr.take(self.row_of))

    @property
    def csr(self) -> Csr:
        return Csr(self.row_start, self.columns, self.probabilities)

    def lengths(self) -> np.ndarray:
        """Of each pair's row."""
        return np.diff(self.row_start)[self.row_of if len(self.row_of) else slice(None)]

    def keys(self, n_actions: int) -> np.ndarray:
        """Each pair's row number s * m + a."""
        return self.states.astype(np.int64) * n_actions + self.actions

    def pairs_of_entries(self) -> np.ndarray:
        return self.csr.rows_of_entries()

    def matrix(self, n_states: int) -> Any:
        """The rows as a SciPy CSR matrix."""
        return self.csr.matrix(n_states)


def all_pairs(states: range, n_actions: int) -> tuple[np.ndarray, np.ndarray]:
    own = np.arange(states.start, states.stop, dtype=np.int32)
    return np.repeat(own, n_actions), np.tile(np.arange(n_actions, dtype=np.int32), len(own))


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
        index = np.zeros(0, np.int32)
        number = np.zeros(0)
        return Pairs(index, index, number, np.zeros(1, np.int64), index, number)
    parts = {name: [getattr(block, name) for block in blocks] for name in blocks[0].arrays()}
    product = blocks[0].product
    blocks.clear()
    row_start = starts_of(join_arrays([np.diff(starts) for starts in parts.pop("row_start")]))
    return Pairs(row_start=row_start, product=product, **{name: join_arrays(arrays) for name, arrays in parts.items()})
