"""A finite number of stages, by backward induction."""

import math
from contextlib import closing
from typing import Any

import numpy as np

from ipi_petsc.errors import OptionError
from ipi_petsc.kernels.rows import EPS
from ipi_petsc.model.vectors import own_values
from ipi_petsc.runtime.clock import now
from ipi_petsc.runtime.memory import require_memory
from ipi_petsc.solver.criteria.answer import Answer
from ipi_petsc.solver.criteria.targets import Ends
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.stopping_rule import Ending, early_ending
from ipi_petsc.solver.run import Run
from ipi_petsc.solver.solution import StepRecord

_BYTES_PER_RECORD = 250
_SKIP_FROM_ROW_LENGTH = 8  # V moves much with every stage, so bounds rule out fewer rows than in other solves


def solve_horizon(run: Run, ends: Ends | None, followed: list[np.ndarray] | None) -> Answer:
    """If it is stopped early, the answer is that for the stages done so far, which are the last."""
    mdp, settings, horizon = run.mdp, run.settings, run.settings.horizon or 0
    owned, keeps_stages = mdp.owned_states, settings.keep_stages is not False
    with mdp.comm.failing_together():
        width = len(owned) + (mdp.n_states if mdp.comm.size > 1 and settings.gather else 0)
        what = f"keeping {horizon:,} stages of {mdp.n_states:,} states (keep_stages=False keeps only the first)"
        require_memory(horizon * (16 * width * keeps_stages + _BYTES_PER_RECORD), what, OptionError)
    at_target, at_failure = 0.0, mdp.spec.unavailable
    arrived, failed = (np.flatnonzero(mask[owned.start : owned.stop]) for mask in ends or np.zeros((2, 0), bool))
    if settings.criterion != "total":  # the probability of getting there in time
        mdp = mdp.with_own_costs(np.zeros(len(mdp.rows.costs))).with_discount(1)
        mdp.spec, at_target, at_failure = mdp.spec.changed(maximize=settings.criterion == "max_reach"), 1.0, 0.0
    if ends is not None and ends.avoid.any() and not mdp.discount:
        raise OptionError("over a horizon, avoid needs a discount factor above 0")
    terminal = own_values(
        mdp, 0 if settings.terminal_value is None else settings.terminal_value, "terminal_value", True
    )
    if mdp.comm.max((terminal == -mdp.spec.unavailable).any() or (np.isinf(terminal).any() and not mdp.discount))[0]:
        raise OptionError(f"terminal_value must be finite, or {mdp.spec.unavailable:+} for a state to be avoided")
    if mdp.spec.can_end and _is_one_number(settings.terminal_value) and owned.stop == mdp.n_states:
        terminal[-1:] = 0.0  # nothing is paid after an episode has ended

    sign = -1.0 if mdp.maximize else 1.0
    values = np.empty((horizon + 1 if keeps_stages else 1, len(owned)))
    policies = np.empty((horizon if keeps_stages else 0, len(owned)), np.int64)
    rounding, error, ending = (mdp.rows.longest_row + 4) * EPS, 0.0, None
    pairs, entries = mdp.count()
    skipping = False if settings.skipping is None and entries < _SKIP_FROM_ROW_LENGTH * pairs else settings.skipping
    with closing(Iterate(mdp, skipping)) as iterate:
        iterate.value[:], stage = sign * terminal, horizon
        while True:
            began = now()
            if ends is not None:
                iterate.value[arrived], iterate.value[failed] = sign * at_target, sign * at_failure
            if keeps_stages:
                np.multiply(iterate.value, sign, out=values[stage])
            if stage == 0 or ending:
                break
            stage -= 1
            if followed is None:
                iterate.improve_policy()
            else:
                iterate.policy[:] = followed[stage]
                iterate.apply_policy()
            size = iterate.magnitude + iterate.residual
            if not math.isfinite(size):
                finite = (
                    np.abs(part).max(initial=0.0, where=np.isfinite(part)) for part in (iterate.value, iterate.best_q)
                )
                size = mdp.comm.max(sum(finite))[0]
            error = mdp.discount * (1 + rounding) * error + 2 * rounding * size
            iterate.value[:] = iterate.best_q
            if keeps_stages:
                policies[stage] = mdp.rows.actions.take(iterate.policy)
            ended = now()
            record = StepRecord(0, iterate.residual, iterate.changes, solver="backward")
            record.seconds, record.elapsed = ended - began, ended - run.started
            wants_to_stop = run.add_step(record, lambda: (mdp.signed(iterate.value), iterate.actions()))
            ending = early_ending(run.stop, wants_to_stop) if stage else None
        more = {"stage_values": values[stage:], "stage_policies": policies[stage:]} if keeps_stages else {}
        if ending:
            ending = Ending(ending.status, f"{ending.reason.partition(';')[0]} after {horizon - stage:,} stages")
        done = Ending("converged", f"converged: all {horizon:,} stages are solved")
        value, actions = mdp.signed(iterate.value), iterate.actions()
    return Answer(value, actions, ending or done, 0.0, math.inf if ending else error, 0.0, more=more)


def _is_one_number(given: Any) -> bool:
    return np.isscalar(given) or getattr(given, "shape", None) == ()
