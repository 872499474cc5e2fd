"""The rows of transition probabilities of some pairs, and what can be computed with them.

A *local* vector has an entry for each column of the rank's ``Layout``, and own state s is column ``offset + s``.

A model need not hold all its pairs at once. So what is computed for each pair is passed around as a *pair function*,
which takes a block of pairs and returns an array with those pairs along its last axis. A function that some rows have
made serves every block whose rows have the same form, and the same matrix if they share one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ipi_petsc.model.linalg.rounding import Rounding
from ipi_petsc.model.transitions.policy_rows import PolicyRows


class Block(Protocol):
    """The available pairs of some states, ordered by state and then by action, as ``PairList`` holds them."""

    @property
    def pair_start(self) -> np.ndarray: ...

    @property
    def costs(self) -> np.ndarray: ...

    @property
    def rows(self) -> "Rows": ...

    @property
    def offset(self) -> int: ...

    def own_part(self, local: np.ndarray) -> np.ndarray: ...


BlockFunction = Callable[[Block], np.ndarray]
# It takes a local V, a policy, and an array for TV. It makes the policy greedy, keeping its action on a tie, fills in
# TV, and returns the number of entries that it read.
GreedyStep = Callable[[np.ndarray, np.ndarray, np.ndarray], float]


class Size(NamedTuple):
    """Of some pairs. Only the speed of a solve and what is shown of a model depend on it."""

    pairs: int  # the available ones or, if they are not listed, all that might be
    entries: int  # the probabilities that are held
    footprint: int  # the memory held, counted roughly in matrix entries; a solve's own memory is budgeted by it
    work: float  # of a greedy step besides comparing the pairs, counted in entries of a sparse product
    nbytes: int


class Traits(NamedTuple):
    """What a solver needs to know in order to handle a policy's matrix well."""

    is_cheap_to_write_out: bool = True
    is_best_unassembled: bool = False  # a product with it is faster, or smaller, than its AIJ matrix
    uses_blas: bool = False


@dataclass(frozen=True, eq=False)
class Rows(ABC):
    """Pair i moves by row ``row_of[i]`` of ``matrix``, or by row i if the pairs do not share rows.

    They never change, so models that differ only in their costs or their discount share them.
    """

    matrix: Any
    row_of: np.ndarray
    longest: int  # the most entries in a row, on any rank

    @property
    def rounding(self) -> Rounding:
        return Rounding(self.longest)

    @property
    def traits(self) -> Traits:
        return Traits()

    @property
    def has_empty_row(self) -> bool:
        """Only a model that a criterion has derived has one. The process ends there."""
        return False

    @abstractmethod
    def size(self, counts_shared_matrix: bool) -> Size:
        """A matrix that every rank has in full is counted in the entries of one rank only."""

    @abstractmethod
    def continuations(self, discount: float, value: np.ndarray) -> BlockFunction:
        """γPV, for a local V."""

    def q_values(self, discount: float, value: np.ndarray) -> BlockFunction:
        """g + γPV, for a local V."""
        continuations = self.continuations(discount, value)
        return lambda block: block.costs + continuations(block)

    @abstractmethod
    def advantages(self, discount: float, value: np.ndarray, with_errors: bool) -> BlockFunction:
        """g + γPV - V as if in twice the precision, as row 0. ``with_errors`` adds a row of bounds on what is lost."""

    @abstractmethod
    def drifts(self, parts: np.ndarray) -> BlockFunction:
        """Σ p (V' - V) as row 0, and a bound on Σ p |V' - V| as row 1. The local V is the sum of two columns."""

    @abstractmethod
    def greedy_step(self, pairs: Block, discount: float, n_columns: int, eliminates_actions: bool) -> GreedyStep:
        """In one kernel, over all the ``pairs`` that have these rows."""

    @abstractmethod
    def take(self, pairs: np.ndarray) -> "Rows":
        """The rows of these pairs. A matrix that pairs share is not copied."""

    @abstractmethod
    def of_policy(self, pairs: np.ndarray, offset: int) -> PolicyRows:
        """Pπ, for the policy that takes these pairs. Nothing is copied."""

    @abstractmethod
    def written_out(self) -> "Rows":
        """The same rows as ``CsrRows``. It raises ``TooLargeToExpand`` if they do not fit."""
