"""Keeping to *proper* policies, those that end for sure.

Without a discount, a policy that circles for ever has a singular system, and a greedy step can choose one. Nothing else
in the loop knows how that is prevented.

D. P. Bertsekas and J. N. Tsitsiklis, Mathematics of Operations Research 16, 1991.
"""

import numpy as np

from ipi_petsc.solver.outer.bellman import Bellman
from ipi_petsc.solver.outer.scales import may_reach


class ProperPolicy:
    """The last policy that was known to end. Where every policy has a regular system there is none, and no work."""

    def __init__(self, bellman: Bellman, known: np.ndarray | None) -> None:
        self._bellman = bellman
        self._iterate = bellman.iterate
        self.known = None if known is None else known.copy()
        self._is_optimal = False

    @property
    def is_needed(self) -> bool:
        return self.known is not None

    def adopt(self) -> None:
        """Make it the iterate's policy."""
        if self.known is not None:
            self._iterate.set_policy(self.known)

    def confirm(self, is_optimal: bool = False) -> None:
        """The iterate's policy has been evaluated, which shows that it ends."""
        if self.known is not None:
            self.known[:] = self._iterate.policy
            self._is_optimal = is_optimal

    def repair(self) -> bool:
        """Give the states from which the policy never ends their last actions that did. Collective.

        The mixture ends: under the old actions these states end, or come to one of the others. Return whether there
        were any such states. If so, the iterate's gap is now that of the new policy.
        """
        if self.known is None:
            return False
        iterate, model = self._iterate, self._iterate.model
        circles = ~may_reach(iterate, np.arange(model.owned.start, model.owned.stop) == model.spec.end_state)
        iterate.set_policy(self.known[circles], circles)
        self.confirm()
        if not iterate.comm.any(circles.any()):
            return False
        self._bellman.apply_policy(counts_changes=False)
        return True

    def repair_if_changed(self) -> None:
        """A policy that is itself the last proper one needs no search. Collective."""
        if self._is_optimal:  # a greedy step can only have broken ties another way
            self.adopt()
        elif self.known is not None and self._iterate.comm.any((self._iterate.policy != self.known).any()):
            self.repair()
