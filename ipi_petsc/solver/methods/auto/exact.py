"""Exact evaluation in a kernel, for as long as it is cheap."""

import numpy as np

from ipi_petsc.kernels.elimination import SINGULAR, SOLVED, TOO_COSTLY, SearchSpace, search_space
from ipi_petsc.model.model import Model
from ipi_petsc.model.transitions.policy_rows import PolicyRows
from ipi_petsc.runtime.ledger import log_event
from ipi_petsc.solver.outer.subproblem import Subproblem

_RETRY_FACTOR = 4  # after a failure at step k, the next try is at step 4(k + 1)
# A policy with more entries than both of these takes longer to send than the ranks need for its Krylov solve.
_FEW_ENTRIES, _FEW_ENTRIES_PER_STATE = 1_000_000, 16


def can_be_eliminated(model: Model) -> bool:
    """The kernel needs the policy's rows written out, and on one rank. Collective."""
    return model.rows.traits.is_cheap_to_write_out and (model.comm.size == 1 or model.can_gather(0))


class Exact:
    """On several ranks, rank 0 gets the policy's rows and eliminates them. All methods are collective."""

    def __init__(self, subproblem: Subproblem) -> None:
        self._iterate = subproblem.iterate
        self._proper = subproblem.proper
        self._event = log_event("MDPEliminate")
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
        status, x = self._eliminate(gap if refines else iterate.costs())
        while status == SINGULAR and self._proper.repair():
            refines = False
            status, x = self._eliminate(iterate.costs())
        if status != SOLVED:
            self._work = None
            self._rebases_when_solved = -1
            self._next_try = _RETRY_FACTOR * (step + 1)
            return False
        if refines:
            iterate.add(x)
        else:
            iterate.set_value(x)
        self._proper.confirm()
        self._rebases_when_solved = iterate.rebases
        return True

    def _eliminate(self, rhs: np.ndarray) -> tuple[int, np.ndarray]:
        iterate, comm = self._iterate, self._iterate.comm
        if comm.size == 1:
            return self._eliminate_here(iterate.pairs.rows_of(iterate.policy), rhs)
        if not self._is_worth_sending():
            return TOO_COSTLY, rhs
        chain = iterate.model.at_root(iterate.policy)
        status = SOLVED
        x = comm.concatenate(rhs, only_at_root=True)
        with comm.failing_together():
            if chain:
                status, x = self._eliminate_here(chain.pairs.rows_of(np.arange(chain.n_states)), x)
        return comm.allgather(status)[0], comm.scatter(x, len(rhs))

    def _eliminate_here(self, rows: PolicyRows, rhs: np.ndarray) -> tuple[int, np.ndarray]:
        x, space = self._work = self._work or (np.empty(len(rhs)), search_space(len(rhs)))
        written = rows.written_out()
        with self._event:
            return written.eliminate(self._iterate.model.discount, rhs, x, space), x

    def _is_worth_sending(self) -> bool:
        model = self._iterate.model
        rows = self._iterate.pairs.rows_of(self._iterate.policy).written_out()
        entries = int(model.comm.sum(rows.count_entries())[0])
        if entries > max(_FEW_ENTRIES, _FEW_ENTRIES_PER_STATE * model.n_states) or not model.can_gather(entries):
            return False
        if self._rebases_when_solved >= 0:
            return True
        return not model.comm.any(not rows.is_own_block_cheap(model.discount, model.layout.n_columns))
