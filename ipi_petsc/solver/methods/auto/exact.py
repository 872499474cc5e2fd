"""Exact evaluation in a kernel, for as long as it is cheap."""

import numpy as np

from ipi_petsc.kernels.elimination import SINGULAR, SOLVED, SearchSpace, search_space
from ipi_petsc.runtime.petsc import log_event
from ipi_petsc.solver.outer.stage import Stage

_RETRY_FACTOR = 4  # after a failure at step k, the next try is at step 4(k + 1)


class Exact:
    """For one rank."""

    def __init__(self, stage: Stage) -> None:
        self._iterate, self._proper, self._event = stage.iterate, stage.proper, log_event("MDPEliminate")
        self._work: tuple[np.ndarray, SearchSpace] | None = None
        self._next_try = 0
        self._rebases_when_solved = -1  # the iterate's count at the last success

    def evaluate(self, gap: np.ndarray, step: int) -> bool:
        """Set V to the value of the policy, if the time has come to try and it is cheap. Return whether it did."""
        iterate = self._iterate
        if step < self._next_try:
            return False
        # A new policy is solved afresh, so that no rounding of a large V stays in a small state. For the same policy
        # that would give the same V again, so its gap is solved for a correction.
        refines = not iterate.changes and self._rebases_when_solved == iterate.rebases
        outcome, x = self._eliminate(gap if refines else iterate.costs())
        while outcome == SINGULAR and self._proper.repair():
            refines = False
            outcome, x = self._eliminate(iterate.costs())
        if outcome != SOLVED:
            self._work, self._rebases_when_solved, self._next_try = None, -1, _RETRY_FACTOR * (step + 1)
            return False
        if refines:
            iterate.add(x)
        else:
            iterate.set_value(x)
        self._proper.confirm()
        self._rebases_when_solved = iterate.rebases
        return True

    def _eliminate(self, rhs: np.ndarray) -> tuple[int, np.ndarray]:
        iterate = self._iterate
        x, space = self._work = self._work or (np.empty(len(rhs)), search_space(len(rhs)))
        rows = iterate.transitions.rows_of(iterate.policy).written_out()
        with self._event:
            return rows.eliminate(iterate.model.discount, rhs, x, space), x
