"""Exact evaluation in a kernel: whenever it is cheap, and as a safety net once inexact evaluation has proved dearer."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ipi_petsc.kernels.elimination import SINGULAR, SOLVED, TOO_COSTLY, TOO_LARGE, Limits, SearchSpace, search_space
from ipi_petsc.model.model import Model
from ipi_petsc.model.transitions.policy_rows import CsrPolicyRows
from ipi_petsc.runtime.ledger import log_event
from ipi_petsc.runtime.memory import memory_bytes
from ipi_petsc.solver.linear.ordering import (
    NARROW,
    Reach,
    hidden_band,
    nested_dissection,
    order_by_cycle,
    order_by_levels,
    survey_reach,
)
from ipi_petsc.solver.outer.subproblem import Subproblem

_RETRY_FACTOR = 4  # after a failure at step k, the next try is at step 4(k + 1)
# A policy with more entries than both of these takes longer to send than the ranks need for its Krylov solve.
_FEW_ENTRIES, _FEW_ENTRIES_PER_STATE = 1_000_000, 16
_SHARE_FOR_SEARCH = 0.1  # of an allowance: the order of the search is either very good or very bad
_SHARE_OF_MEMORY = 1 / 4  # for the factor, and as much again for the matrix and its copies
_BYTES_IN_FACTOR, _BYTES_IN_COPIES = 12, 80  # for each entry
_MORE_ROOM = 2  # times as much is worth new arrays

_Eliminated = tuple[int, int, np.ndarray]  # the outcome, the multiplications and the solution


class _Order(NamedTuple):
    find: Callable[[], np.ndarray | None]  # None is that of the kernel's own search
    share: float = 1.0  # of what is left of the allowance
    price: float = 0.0  # of finding it


class Exact:
    """On several ranks, rank 0 gets the policy's rows and eliminates them. All methods are collective."""

    def __init__(self, subproblem: Subproblem) -> None:
        self._iterate = subproblem.iterate
        self._proper = subproblem.proper
        self._budget = subproblem.workspace.exact_budget
        self._event = log_event("MDPEliminate")
        self._space: tuple[np.ndarray, SearchSpace] | None = None
        model = subproblem.model
        size = subproblem.size
        self._budget.entries = self._budget.entries or size.entries / size.pairs * model.n_states
        self._can_gather = model.comm.size == 1 or model.can_gather(0)
        self._may_be_cheap = self._can_gather and model.rows.traits.is_cheap_to_write_out
        self._next_try = 0
        self._was_too_large = False
        self._rebases_when_solved = -1  # the iterate's count at the last success
        self.work = 0.0  # of the last evaluation, as the ladder counts it

    def evaluate_if_cheap(self, gap: np.ndarray, step: int, needs_factors: bool) -> bool:
        """Set V to the value of the policy, if that takes a few multiplications for each entry. Return whether it did.

        A large component is tried only if the KSP ``needs_factors`` and the matrix is a narrow band. To find that
        another takes too much would cost as much as a step.
        """
        budget = self._budget
        is_due = step >= self._next_try or (self._was_too_large and needs_factors)
        if not (self._may_be_cheap and is_due) or budget.has_succeeded:
            return False
        model, policy = self._iterate.model, self._iterate.policy
        may_be_large = needs_factors and _is_narrow(model, policy, survey_reach(model, policy))
        if not may_be_large and step < self._next_try:
            self._was_too_large = False
            return False
        status = self._evaluate(gap, budget.least_inexact_price if may_be_large else 0.0)
        self._was_too_large = status == TOO_LARGE and not needs_factors
        if status != SOLVED:
            self._next_try = _RETRY_FACTOR * (step + 1)
        return status == SOLVED

    def evaluate_if_cheaper(self, gap: np.ndarray | None, step: int) -> bool:
        """The same, if it takes less than inexact evaluations have, and fits the machine."""
        budget = self._budget
        if not self._can_gather or not (allowance := budget.allowance()):
            return False
        fits = not self._iterate.comm.any(_BYTES_IN_COPIES * budget.entries > _SHARE_OF_MEMORY * memory_bytes())
        if fits and self._evaluate(gap, allowance) == SOLVED:
            return True
        budget.failed(allowance)
        self._was_too_large, self._next_try = False, _RETRY_FACTOR * (step + 1)
        return False

    def _evaluate(self, gap: np.ndarray | None, allowance: float) -> int:
        """A new policy is solved afresh, so that no rounding of a large V stays in a small state.

        For the same policy that would give the same V again, so its ``gap``, if known, is solved for a correction.
        """
        iterate = self._iterate
        if iterate.changes or self._rebases_when_solved != iterate.rebases:
            gap = None
        status, x = self._eliminate(iterate.costs() if gap is None else gap, allowance)
        while status == SINGULAR and self._proper.repair():
            gap = None
            status, x = self._eliminate(iterate.costs(), allowance)
        if status != SOLVED:
            self._space = None
            self._rebases_when_solved = -1
            return status
        if gap is None:
            iterate.set_value(x)
        else:
            iterate.add(x)
        self._proper.confirm()
        self._rebases_when_solved = iterate.rebases
        return status

    def _eliminate(self, rhs: np.ndarray, allowance: float) -> tuple[int, np.ndarray]:
        iterate, comm = self._iterate, self._iterate.comm
        if comm.size == 1:
            status, work, x = self._eliminate_here(iterate.model, iterate.policy, rhs, allowance)
        elif not self._is_worth_sending(allowance):
            return TOO_COSTLY, rhs
        else:
            chain = iterate.model.at_root(iterate.policy)
            status, work = SOLVED, 0
            x = comm.concatenate(rhs, only_at_root=True)
            with comm.failing_together():
                if chain:
                    status, work, x = self._eliminate_here(chain, np.arange(chain.n_states), x, allowance)
            status, work = comm.allgather((status, work))[0]
            x = comm.scatter(x, len(rhs))
        if status == SOLVED:
            self.work = self._budget.overhead + work
            if allowance:
                self._budget.succeeded(work)
        return status, x

    def _eliminate_here(self, chain: Model, policy: np.ndarray, rhs: np.ndarray, allowance: float) -> _Eliminated:
        n = len(rhs)
        room = int(min(allowance + n, n * n, _SHARE_OF_MEMORY * memory_bytes() / _BYTES_IN_FACTOR)) if allowance else 0
        if self._space is None or room > _MORE_ROOM * len(self._space[1].factor):
            self._space = np.empty(n), search_space(n, room)
        x, space = self._space
        rows = chain.pairs.rows_of(policy).written_out()
        with self._event:
            if not allowance:
                return *rows.eliminate(chain.discount, rhs, x, space, Limits()), x
            status, work = TOO_COSTLY, 0
            budget = self._budget
            for order_of, share, price in self._orders(chain, policy, rows):
                if (allowance := allowance - price) <= 0:
                    break
                budget.order = order_of()
                limits = Limits(n + 1, share * allowance)
                status, work = rows.eliminate(chain.discount, rhs, x, space, limits, budget.order)
                if status != TOO_COSTLY:
                    break
                allowance -= budget.overhead + work
        return status, work, x

    def _orders(self, chain: Model, policy: np.ndarray, rows: CsrPolicyRows) -> Iterator[_Order]:
        """Those to try in turn, until the allowance is used up."""
        budget, n = self._budget, len(policy)
        last = budget.order
        if budget.has_succeeded:
            yield _Order(lambda: last)
        if (by_cycle := order_by_cycle(rows)) is not None:
            yield _Order(lambda: by_cycle)
        elif (reach := survey_reach(chain, policy)).stride <= NARROW:
            yield _Order(lambda: np.arange(n, dtype=np.int32))
        elif _is_narrow(chain, policy, reach):
            yield _Order(lambda: order_by_levels(chain, policy))
        if not budget.has_succeeded or last is not None:
            yield _Order(lambda: None, _SHARE_FOR_SEARCH)
        yield _Order(lambda: nested_dissection(rows.as_sparse(n)).astype(np.int32), price=budget.dissection_price)

    def _is_worth_sending(self, allowance: float) -> bool:
        model = self._iterate.model
        rows = self._iterate.pairs.rows_of(self._iterate.policy).written_out()
        entries = int(model.comm.sum(rows.count_entries())[0])
        if not model.can_gather(entries):
            return False
        if allowance > self._budget.least_inexact_price:
            return True
        if entries > max(_FEW_ENTRIES, _FEW_ENTRIES_PER_STATE * model.n_states):
            return False
        if self._rebases_when_solved >= 0 or allowance:
            return True
        return not model.comm.any(not rows.is_own_block_cheap(model.discount, model.layout.n_columns))


def _is_narrow(model: Model, policy: np.ndarray, reach: Reach) -> bool:
    """In some order."""
    return (hidden_band(model, policy, reach) or reach.stride) <= NARROW
