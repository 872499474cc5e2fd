"""An estimate of each class's gain from a bias, and how far the states are from agreeing on it."""

import numpy as np

from ipi_petsc.kernels.rows import EPS
from ipi_petsc.model.linalg.rounding import SETTLED_ROUNDINGS
from ipi_petsc.solver.criteria.base_value import LEAST_MARGIN, BaseValue, PairAdvantages
from ipi_petsc.solver.criteria.classes import Classes
from ipi_petsc.solver.criteria.gain_bounds import GainBounds

AIM = 10  # times rtol, for the distance between the bounds


class GainEstimate:
    """Under the true bias, the advantage of the policy's pair is the gain, in every state.

    As in relative value iteration (M. L. Puterman, Markov Decision Processes, Wiley, 1994, section 8.5.5), the gain is
    read at a *reference state* of each class, and ``bias`` is shifted to be 0 there. That is the state of least
    ``rarity``: one that is likely to be visited, and whose advantage rounding disturbs little. Making an estimate is
    collective.
    """

    def __init__(
        self, classes: Classes, bounds: GainBounds, bias: BaseValue, found: PairAdvantages, rarity: np.ndarray
    ) -> None:
        is_reference = rarity == classes.at_states(classes.least(rarity))

        def at_reference(numbers: np.ndarray) -> np.ndarray:
            return classes.least(np.where(is_reference, numbers, np.inf))

        # For each class.
        self.gains = np.where(bounds.rests, 0.0, at_reference(found.values).clip(bounds.low, bounds.high))
        self.reference_terms = at_reference(found.terms)
        # The bias has two parts. Each is shifted in turn, so that small differences keep their digits.
        for _ in range(2):
            bias.add(-classes.at_states(at_reference(bias.value)))

        # For each own state. One that is in no class is expected to keep the advantage that it has.
        self.expected_gaps = classes.at_states(self.gains, found.values)
        self.terms = np.maximum(found.terms + np.abs(self.expected_gaps), LEAST_MARGIN)
        aims = bounds.widths(AIM, np.maximum(bounds.scales, np.abs(self.gains)))
        rounding = SETTLED_ROUNDINGS * (found.errors + EPS**2 * np.abs(bias.value))
        self.allowed = np.maximum(np.maximum(classes.at_states(aims / 4, aims.max()), rounding), LEAST_MARGIN)

        deviations = np.abs(found.values - self.expected_gaps)
        deviations[deviations <= self.allowed] = 0.0
        self.excess = classes.greatest(deviations)  # for each class, the greatest deviation that is not allowed
        self.share = classes.greatest(deviations / self.terms).max()  # the greatest of all, relative to its terms

    def shrinkage_since(self, earlier: "GainEstimate") -> float:
        """The share of the earlier excess that is left, in the class that has improved least."""
        was_open = earlier.excess > 0
        return float(np.max(self.excess[was_open] / earlier.excess[was_open]))
