"""The one outer loop: the paper's Algorithm 3, with the policy evaluation left to a step."""

from collections.abc import Callable
from typing import Protocol

from ipi_petsc.runtime.clock import now
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.stopping_rule import NEEDS_DIGITS, Ending, StoppingRule
from ipi_petsc.solver.outer.tolerance import Assessment, Tolerance
from ipi_petsc.solver.solution import StepRecord


class Step(Protocol):
    """Moves V, given its greedy policy, and fills in its part of the record. Collective."""

    def __call__(self, iterate: Iterate, state: Assessment, record: StepRecord) -> None: ...


def outer_loop(
    iterate: Iterate,
    step: Step,
    tolerance: Tolerance,
    stopping_rule: StoppingRule,
    after_step: Callable[[StepRecord], None],
    started: float,
) -> tuple[Ending, Assessment, list[StepRecord]]:
    history: list[StepRecord] = []
    while True:
        began = now()
        iterate.improve_policy()
        state = tolerance.assess(iterate, len(history))
        if state.to_clear is not None and not state.converged:
            iterate.clear(state.to_clear)
            continue
        ending = stopping_rule.judge(state, history)
        if ending is NEEDS_DIGITS:
            iterate.rebase()
            continue
        if ending:
            return ending, state, history
        record = StepRecord(len(history), iterate.residual, iterate.changes)
        step(iterate, state, record)
        ended = now()
        record.seconds, record.elapsed = ended - began, ended - started
        history.append(record)
        after_step(record)
