"""The one outer loop: the paper's Algorithm 3, with the policy evaluation left to a step.

"The paper", here and elsewhere, is M. Gargiani, R. Sieber, E. Balta, D. Liao-McPherson and J. Lygeros, Inexact policy
iteration methods for large-scale Markov decision processes, arXiv:2404.06136, 2024.
"""

from collections.abc import Callable
from typing import NamedTuple

from ipi_petsc.runtime.clock import now
from ipi_petsc.runtime.stopping import Stopped
from ipi_petsc.solver.outer.endings import Ending, stopped_ending
from ipi_petsc.solver.outer.iterate import Snapshot
from ipi_petsc.solver.outer.stopping_rule import NEEDS_DIGITS, StoppingRule
from ipi_petsc.solver.outer.subproblem import Subproblem
from ipi_petsc.solver.outer.tolerance import Assessment
from ipi_petsc.solver.records import StepRecord

# It moves V, given the assessment of its greedy policy, and fills in its part of the record. Collective.
Step = Callable[[Assessment, StepRecord], None]


class LoopResult(NamedTuple):
    ending: Ending
    assessment: Assessment | None  # of the last iterate, unless the loop was stopped before it had one
    history: list[StepRecord]
    best: Snapshot  # the iterate with the smallest residual
    latest: Snapshot  # the last that has had its greedy step
    is_start_best: bool


def outer_loop(
    subproblem: Subproblem, step: Step, after_step: Callable[[StepRecord], bool], started: float, steps_before: int = 0
) -> LoopResult:
    """``after_step`` returns whether to stop. The ``steps_before`` this loop count towards the limit."""
    iterate = subproblem.iterate
    aid = subproblem.aid
    rule = StoppingRule(subproblem, steps_before)
    aid.start_subproblem()
    history: list[StepRecord] = []
    assessment, wants_to_stop = None, False
    try:
        while True:
            began = now()
            subproblem.bellman.improve_policy()
            assessment = subproblem.tolerance.assess(iterate, len(history))
            if assessment.to_clear is not None and not assessment.converged:
                iterate.clear(assessment.to_clear)
                continue
            task = aid.for_step(assessment, iterate, steps_before + len(history))
            ending = rule.check(task, history, wants_to_stop)
            if ending is NEEDS_DIGITS:
                iterate.rebase()
                continue
            if ending and aid.takes_over(ending, assessment, iterate):
                rule.go_on_from_best()
                continue
            if ending:
                return LoopResult(ending, assessment, history, rule.best, rule.latest, rule.is_start_best)
            record = StepRecord(len(history), iterate.residual, iterate.changes)
            subproblem.sharing.try_if_due()
            aid.before_step(task, iterate)
            step(task, record)
            ended = now()
            record.seconds = ended - began
            record.elapsed = ended - started
            history.append(record)
            wants_to_stop = after_step(record)
    except Stopped:  # within a long pass through the pairs
        return LoopResult(
            stopped_ending(subproblem.stop), assessment, history, rule.best, rule.latest, rule.is_start_best
        )
