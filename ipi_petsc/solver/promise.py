"""Checking a promise of monotonicity, at the value that an answer is given for.

On the way there it need not hold: a rough value's greedy policy can fall where the optimal one does not.
"""

import numpy as np

from ipi_petsc.model.model import Model
from ipi_petsc.runtime.layout import with_ghosts
from ipi_petsc.runtime.stopping import Stopped, StopRequest
from ipi_petsc.solver.outer.endings import Ending, stopped_ending


def check_promise(
    model: Model, value: np.ndarray, policy: np.ndarray, slack: float, turn: int = 0, turns: int = 1
) -> None:
    """For this rank's part of V, in costs, and its greedy policy. Collective."""
    if model.transitions.promise:
        q_values = model.transitions.q_values(model.discount, with_ghosts(model.layout, value))
        model.transitions.check_promise(q_values, policy, slack, turn, turns)


def checked_ending(
    ending: Ending, stop: StopRequest, model: Model, value: np.ndarray, policy: np.ndarray, slack: float
) -> Ending:
    """A solve has not converged until its check is done. Collective."""
    try:
        if ending.ran_its_course:
            check_promise(model, value, policy, slack)
    except Stopped:
        return stopped_ending(stop)
    return ending
