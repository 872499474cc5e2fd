"""Confirming an answer that was found under a promise of monotonicity.

The promise is about the optimal policy. The greedy policy of another V need not be monotone, so the narrowed search can
settle on a wrong policy although the promise is true. A better action is therefore a reason to go on with a full
search, and only at the optimum does it show that the promise is broken.
"""

import numpy as np

from ipi_petsc.errors import BrokenPromise
from ipi_petsc.model.model import Model
from ipi_petsc.runtime.layout import with_ghosts
from ipi_petsc.runtime.stopping import Stopped, StopRequest
from ipi_petsc.solver.outer.endings import Ending, stopped_ending

_A_SECOND = 1e9  # of work, in entries of a sparse product
_CHEAP_SHARE = 1 / 4  # of the work of the solve's greedy steps


def is_full_search_cheap(model: Model, steps: int, passes: int = 1) -> bool:
    """For so many passes through all pairs, beside a solve of so many steps. Collective."""
    full = model.with_full_search().size().work
    narrowed = model.size().work
    return passes * full <= max(_A_SECOND, _CHEAP_SHARE * steps * narrowed)


def check_on_sample(
    model: Model, value: np.ndarray, policy: np.ndarray, slack: float, turn: int = 0, turns: int = 1
) -> None:
    """On a sample, for this rank's part of V, in costs, and its greedy policy. Collective."""
    q_values = model.rows.q_values(model.discount, with_ghosts(model.layout, value))
    model.search.check_on_sample(model.pairs, q_values, policy, slack, turn, turns)


def sampled_ending(
    ending: Ending, stop: StopRequest, model: Model, value: np.ndarray, policy: np.ndarray, slack: float
) -> Ending | None:
    """None if the solve must go on with a full search. It has not converged until its check is done. Collective."""
    if not ending.converged:
        return None
    try:
        check_on_sample(model, value, policy, slack)
    except Stopped:
        return stopped_ending(stop)
    except BrokenPromise:
        return None
    return ending


def refuse_if_broken(model: Model, value: np.ndarray, policy: np.ndarray, error: float) -> None:
    """For an optimal policy from a full search, and a V within ``error`` of the optimal one. Collective."""
    q_values = model.rows.q_values(model.discount, with_ghosts(model.layout, value))
    try:
        model.search.refuse_if_broken(model.pairs, q_values, policy, 2 * error)
    except Stopped:  # the answer is right in any case
        return
