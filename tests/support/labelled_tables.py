"""A machine that wears, as pandas tables."""

import numpy as np
import pandas as pd

import ipi_petsc as ipi
from reference import assert_close, optimal_value

STATES, ACTIONS = ["good", "worn", "broken"], ["run", "repair"]


RUN, REPAIR = np.array([[0.8, 0.2, 0], [0, 0.6, 0.4], [0, 0, 1]]), np.eye(3)[[0, 0, 0]]


COSTS = np.array([[0, 6], [1, 6], [9, 6.0]])


VALUE = dict(zip(STATES, optimal_value(np.stack([RUN, REPAIR], axis=1), COSTS, 0.9), strict=True))


LONG = pd.DataFrame(
    [
        (STATES[s], ACTIONS[a], STATES[t], matrix[s, t], COSTS[s, a])
        for a, matrix in enumerate((RUN, REPAIR))
        for s, t in np.argwhere(matrix)
    ],
    columns=["state", "action", "next_state", "probability", "cost"],
)


TRANSITIONS = LONG.drop(columns="cost")


PIVOT = LONG.pivot_table(index="state", columns="action", values="cost")


FRAMES = [pd.DataFrame(matrix, STATES, STATES) for matrix in (RUN, REPAIR)]


def check(mdp):
    assert_close(ipi.solve(mdp).value, [VALUE[state] for state in mdp.state_labels or STATES])
