"""Solving the model of only the actions near the policy's own.

A model that is not stored, or whose pairs share rows, can be neither swept in place nor solved by components. So an
improvement that must travel down a long path takes a step for each state on it. The narrowed model is small and has a
row for each pair, so both work on it. It contains the present policy, and its optimal one is therefore no worse.
"""

from collections.abc import Callable

import numpy as np

from ipi_petsc.model.derived.narrowing import narrowed
from ipi_petsc.runtime.clock import now
from ipi_petsc.runtime.memory import memory_bytes
from ipi_petsc.solver.outer.loop import Step, outer_loop
from ipi_petsc.solver.outer.subproblem import Subproblem
from ipi_petsc.solver.records import StepRecord

_FIRST_RADIUS = 4  # in the actions' numbers. It doubles each time, until it has taken in all.
_CREEPING_STEPS = 4  # between two such solves
_MOST_STEPS = 100  # of one
_WORK_PER_ENTRY = 150  # of making and solving it, as the ladder counts it
_BYTES_PER_ENTRY, _SHARE_OF_MEMORY = 80, 1 / 8


class Narrowing:
    """All methods are collective."""

    def __init__(self, subproblem: Subproblem, step_for: Callable[[Subproblem], Step]) -> None:
        model = subproblem.model
        self._whole = subproblem
        self._step_for = step_for
        is_swept_in_place = model.search.sweeps_in_place(model.pairs)
        self._may_pay = model.discount < 1 and model.spec.n_actions > 1 and not is_swept_in_place
        self._radius = _FIRST_RADIUS
        self._steps, self._work = 0, 0.0

    def after_creeping_step(self, work: float, record: StepRecord) -> str | None:
        """Solve it, once such steps have cost as much as that would. Return a note, if they have."""
        self._steps += 1
        self._work += work
        if not (self._may_pay and self._steps >= _CREEPING_STEPS and self._is_paid()):
            return None
        history = self._solve()
        record.inner_iterations += sum(step.inner_iterations for step in history)
        note = f"{len(history)} steps on the actions within {self._radius:,} of the policy's"
        self._may_pay = self._radius < self._whole.model.spec.n_actions - 1
        self._radius *= 2
        self._steps, self._work = 0, 0.0
        return note

    def _is_paid(self) -> bool:
        iterate = self._whole.iterate
        width = min(2 * self._radius + 1, iterate.model.spec.n_actions)
        own_entries = width * iterate.pairs.rows_of(iterate.policy).count_entries()
        is_too_large = iterate.comm.any(_BYTES_PER_ENTRY * own_entries > _SHARE_OF_MEMORY * memory_bytes())
        return not is_too_large and _WORK_PER_ENTRY * iterate.comm.sum(own_entries)[0] <= self._work

    def _solve(self) -> list[StepRecord]:
        whole, iterate = self._whole, self._whole.iterate
        model = narrowed(whole.model.with_pairs(iterate.pairs), iterate.actions(), self._radius)
        states = np.arange(len(iterate.value))
        policy = model.pairs.pair_numbers(states, iterate.actions())
        with Subproblem(model, whole.settings, whole.tolerance, whole.workspace, policy) as part:
            part.iterate.set_value(iterate.value)
            result = outer_loop(part, self._step_for(part), lambda step: step.iteration >= _MOST_STEPS, now())
        iterate.set_value(part.iterate.whole_value())
        iterate.take_policy(iterate.pairs.pair_numbers(states, part.iterate.actions()))
        return result.history
