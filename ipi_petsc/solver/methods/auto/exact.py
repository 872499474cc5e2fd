"""Exact evaluation in a kernel, for as long as it is cheap."""

import numpy as np

from ipi_petsc.kernels.elimination import SINGULAR, SOLVED, search_space, solve_exactly
from ipi_petsc.runtime.petsc import log_event
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.scales import make_proper

_RETRY_FACTOR = 4  # after a failure at step k, the next try is at step 4(k + 1)


class Exact:
    """For one rank."""

    def __init__(self, iterate: Iterate) -> None:
        self._iterate, self._event = iterate, log_event("MDPEliminate")
        self._arrays: tuple | None = None
        self._next_try = 0
        self._has_solved = -1  # the iterate's number of rebases at the last success

    def evaluate(self, rhs: np.ndarray, step: int) -> bool:
        """Set V to the value of the policy, if the time has come to try and it is cheap. ``rhs`` is its gap."""
        iterate, n = self._iterate, len(rhs)
        if step < self._next_try:
            return False
        states, x, *space = self._arrays = self._arrays or (
            np.arange(n, dtype=np.int32),
            np.empty(n),
            *(search_space(n),),
        )
        # Afresh, so that no rounding of a large V stays in a small state. For the same policy that would gain nothing.
        refines = not iterate.changes and self._has_solved == iterate.rebases
        while True:
            b = rhs if refines else iterate.rows.costs[iterate.policy]
            with self._event:
                rows = iterate.rows.of(iterate.policy)
                outcome = solve_exactly(*iterate.rows.csr, iterate.mdp.discount, rows, states, b, x, *space)
            if outcome != SINGULAR or not make_proper(iterate):
                break
            refines = False
        if outcome != SOLVED:
            self._arrays, self._has_solved, self._next_try = None, -1, _RETRY_FACTOR * (step + 1)
            return False
        iterate.value[:] = iterate.value + x if refines else x
        if iterate.proper_policy is not None:
            iterate.proper_policy[:] = iterate.policy
        self._has_solved = iterate.rebases
        return True
