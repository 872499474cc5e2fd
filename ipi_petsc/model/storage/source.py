"""Where pairs come from. Every constructor makes one source, and wrappers then turn it into that of a valid model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ipi_petsc.model.spec import Spec
from ipi_petsc.model.storage.store import PairList, Windows
from ipi_petsc.model.transitions.rows import Rows
from ipi_petsc.runtime.pickling import HoldsFunctions


class Room(NamedTuple):
    """Where a block's arrays will be stored. It is valid only until more room is asked for."""

    actions: np.ndarray
    costs: np.ndarray
    row_of: np.ndarray


class PairSource(HoldsFunctions, ABC):
    """It gives the available pairs of one rank's states, with checked costs. Their rows have states as columns."""

    spec: Spec
    owned: range

    @abstractmethod
    def block(self, windows: Windows) -> PairList:
        """The pairs within these windows."""

    @abstractmethod
    def blocks(self) -> Iterator[PairList]:
        """All the pairs in order, by runs of states whose length suits the source. There is at least one block."""

    def first_rows(self) -> Rows:
        """Rows that are at hand without calling anything. They show the form, and any matrix that all pairs share."""
        return self.block(Windows.whole(range(0), 1)).rows

    def blocks_written_to(self, room: Callable[[int], Room | None]) -> Iterator[PairList]:
        """As ``blocks``, for storing them. A source may save a copy by asking for room for so many pairs."""
        return self.blocks()

    def is_available(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """A mask of these pairs of own states."""
        return self.block(Windows.single(states, actions)).pair_counts() > 0


class StoredSource(PairSource):
    """All its pairs are at hand, as one block."""

    def __init__(self, spec: Spec, owned: range, pairs: PairList) -> None:
        self.spec = spec
        self.owned = owned
        self.pairs = pairs

    def block(self, windows: Windows) -> PairList:
        return self.pairs.window(windows)

    def blocks(self) -> Iterator[PairList]:
        yield self.pairs

    def first_rows(self) -> Rows:
        return self.pairs.rows


class Wrapper(PairSource):
    """Another source under another spec. Subclasses also change each of its blocks."""

    def __init__(self, source: PairSource, spec: Spec) -> None:
        self.spec = spec
        self.owned = source.owned
        self._source = source

    def _changed(self, block: PairList) -> PairList:
        return block

    def block(self, windows: Windows) -> PairList:
        return self._changed(self._source.block(windows))

    def blocks(self) -> Iterator[PairList]:
        return map(self._changed, self._source.blocks())

    def is_available(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._source.is_available(states, actions)
