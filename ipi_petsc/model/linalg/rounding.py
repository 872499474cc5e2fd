"""How much rounding can disturb a sum over one row of probabilities.

A sum of k products is off by at most k times the machine's epsilon, as a share of the sum of its terms' moduli. Each
further operation on that sum adds one more epsilon. All the bounds here are such shares.
"""

import math
from typing import Any, NamedTuple

from ipi_petsc.kernels.rows import EPS

# A number counts as settled once it is within this many of its own roundings.
SETTLED_ROUNDINGS = 4


class Rounding(NamedTuple):
    """For rows of up to ``length`` entries, which may also be an array with a length for each row."""

    length: Any

    def _worst(self, further_operations: int) -> Any:
        return (self.length + further_operations) * EPS

    @property
    def of_merging(self) -> float:
        """Of a probability that was added up from several entries of a row."""
        return self._worst(0)

    @property
    def of_row_sum(self) -> Any:
        """How far from 1 a row may sum and still count as exact. The kernels that check rows use the same bound."""
        return self._worst(1)

    @property
    def of_expectation(self) -> float:
        """Of PV, compared with another number."""
        return self._worst(2)

    @property
    def of_gap(self) -> Any:
        """Of g + γPV - V."""
        return self._worst(4)

    @property
    def of_gap_in_differences(self) -> float:
        """Of g + Σ p (V' - V), where V has two parts."""
        return self._worst(6)

    @property
    def of_shifted_gap(self) -> float:
        """Of g + γPV - V, where an offset was added to g and is taken out again."""
        return self._worst(8)

    @property
    def typical(self) -> float:
        """What is to be expected of a gap, since errors mostly cancel. No proof rests on this."""
        return (2 + math.sqrt(self.length) / 2) * EPS
