"""When an exact evaluation is worth trying, by the work that the inexact ones have taken. It calls nothing of PETSc.

What an elimination costs is known only by trying it. So a try may use only a share of what the inexact evaluations have
spent since the last one failed, and all failures together add at most that share to a solve.

Work is counted in matrix entries streamed from memory, about a nanosecond each.
"""

import math
from dataclasses import dataclass

import numpy as np

_WORTH = 1.5  # of an exact step, in inexact ones
_SHARE_FOR_TRIES = 1 / 8
_LEAST_SPENT = 1e8  # a shorter solve has little to gain
_RETRY = 4  # times the allowance of a try that failed
_GROWTH = 2  # of the work, from one policy to the next, that is put up with
_FADING = 0.85  # of an inexact step's price with each exact step, because the policy moves on
_PER_STATE, _PER_ENTRY = 40, 6  # of an elimination, besides its multiplications
_FACTORED_PER_STATE, _FACTORED_PER_ENTRY = 120, 30
_DISSECTION_PER_STATE, _DISSECTION_PER_ENTRY = 250, 40


@dataclass
class ExactBudget:
    """It is shared by the subproblems of one solve that have the same states, and is the same on all ranks."""

    n_states: int
    entries: float = 0.0  # of a policy's matrix
    inexact_price: float = 0.0  # of a recent step
    exact_price: float = math.inf  # of the last elimination, unless it failed
    order: np.ndarray | None = None  # in which it went, if not that of its own search; on rank 0 only
    _spent: float = 0.0  # on inexact evaluations, since the last try that failed
    _failed_at: float = 0.0  # that try's allowance

    @property
    def overhead(self) -> float:
        return _PER_STATE * self.n_states + _PER_ENTRY * self.entries

    @property
    def least_inexact_price(self) -> float:
        """Of a step that needs incomplete factors."""
        return _FACTORED_PER_STATE * self.n_states + _FACTORED_PER_ENTRY * self.entries

    @property
    def dissection_price(self) -> float:
        return _DISSECTION_PER_STATE * self.n_states + _DISSECTION_PER_ENTRY * self.entries

    @property
    def has_succeeded(self) -> bool:
        return self.exact_price < math.inf

    def allowance(self) -> float:
        """The multiplications that an elimination may take now, or 0 if none is due."""
        if self.has_succeeded:
            worth = _WORTH * max(self.inexact_price, self.least_inexact_price)
            return max(worth, _GROWTH * self.exact_price) if self.exact_price <= worth else 0.0
        if self._spent < _LEAST_SPENT:
            return 0.0
        allowed = min(_WORTH * self.inexact_price, _SHARE_FOR_TRIES * self._spent)
        return allowed if allowed >= _RETRY * max(self._failed_at, self.overhead) else 0.0

    def spend(self, work: float, step_work: float) -> None:
        """On an inexact evaluation, which has now taken ``step_work`` in all."""
        self._spent += work
        self.inexact_price = max(step_work, self.inexact_price)

    def start_inexact_step(self) -> None:
        self.inexact_price /= 2

    def succeeded(self, multiplications: float) -> None:
        self.exact_price = self.overhead + multiplications
        self.inexact_price *= _FADING
        self._failed_at = 0.0

    def failed(self, allowance: float) -> None:
        self.exact_price = math.inf
        self.order = None
        self._spent = 0.0
        self._failed_at = allowance
