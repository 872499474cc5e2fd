"""A horizon in continuous time, for a model without choices: Kolmogorov's backward equation."""

import math

import numpy as np
from scipy.sparse.csgraph import dijkstra

from ipi_petsc.errors import OptionError
from ipi_petsc.model.assembly.rates import rates_of_chain
from ipi_petsc.model.linalg.sparse import diagonal_array
from ipi_petsc.model.model import Model
from ipi_petsc.runtime.clock import now
from ipi_petsc.runtime.stopping import Stopped, StopRequest
from ipi_petsc.solver.criteria.answer import Answer
from ipi_petsc.solver.criteria.horizon import terminal_value_of
from ipi_petsc.solver.criteria.targets import Ends
from ipi_petsc.solver.linear.transient import Equation, transient
from ipi_petsc.solver.linear.workspace import Workspace
from ipi_petsc.solver.outer.endings import Ending, stopped_ending
from ipi_petsc.solver.records import StepRecord
from ipi_petsc.solver.run import Run
from ipi_petsc.solver.settings import Settings

_PROMISED = 1e-7  # of the greatest value


def answer_within_time(model: Model, settings: Settings, stop: StopRequest, started: float) -> tuple[Answer, Run]:
    """Every rank gets the chain, and does the same work. Collective."""
    comm, spec = model.comm, model.spec
    pays, horizon = settings.criterion == "total", float(settings.horizon or 0)
    if pays:
        spec.require_payoffs()
    pairs = model.all_pairs()
    with comm.failing_together():
        ends = Ends.of(spec, settings)
        target, avoid = ends or np.zeros((2, model.n_states), bool)
        if len(pairs.states) > model.n_states:
            state = int(pairs.states[1:][np.diff(pairs.states) == 0][0])
            raise OptionError(
                f"in continuous time, horizon is for a given policy or a model without choices, and "
                f"{spec.state_name(state)} has several actions: use evaluate_policy"
            )
    start = 1.0 * target
    payoffs = np.zeros(model.n_states)
    is_moving = ~(target | avoid)
    jumps = (diagonal_array(1.0 * is_moving) @ rates_of_chain(spec, pairs)).tocsr()
    jumps.eliminate_zeros()
    is_lost = np.zeros(model.n_states, bool)
    if pays:
        start = np.where(is_moving, comm.concatenate(terminal_value_of(model, settings.terminal_value)), 0.0)
        payoffs = np.where(is_moving, pairs.payoffs, 0.0)
        is_lost = avoid | np.isinf(start) | (np.isinf(payoffs) & (horizon > 0))
        if is_lost.any() and horizon:  # whatever can happen at all can happen in any time
            is_lost = np.isfinite(dijkstra(jumps.T, indices=np.flatnonzero(is_lost), unweighted=True, min_only=True))
    equation = Equation(jumps, np.where(is_lost, 0.0, payoffs), False, pays * (spec.discount_rate or 0.0))

    run = Run(settings, Workspace(model.with_full_search(), stop, {}), started)
    start = np.where(is_lost, 0.0, start)
    try:
        (value,), error, method = transient(equation, start, np.array([horizon]), stop.check)
        ending = _ending(max(np.abs(value).max(), np.abs(start).max()), error, method, settings)
    except Stopped:
        value = np.zeros(model.n_states)
        error = math.inf
        ending = stopped_ending(stop)
    else:
        run.history.append(StepRecord(solver=method, seconds=now() - started, elapsed=now() - started))
    value = np.where(is_lost, spec.unavailable, value) if pays else np.where(target, 1.0, value.clip(0, 1))
    more = ends.fields(settings, model.own) if ends else {}
    actions = pairs.actions[model.own].astype(np.int64)
    return Answer(value[model.own], actions, ending, 0.0, error, 0.0, more=more), run


def _ending(size: float, error: float, method: str, settings: Settings) -> Ending:
    share = _PROMISED if settings.rtol is None else 1000 * settings.rtol
    if error <= max(share * size, settings.atol or 0.0):
        return Ending("converged", f"converged: by {method}")
    return Ending(
        "precision", f"the rates are so far apart that rounding may add up to {error:.1e}; give a looser rtol"
    )
