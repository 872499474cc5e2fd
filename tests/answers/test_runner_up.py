import gc

import numpy as np
import pandas as pd
import pytest

import ipi_petsc as ipi
from named_model import ACTIONS, STATES, G, P
from reference import assert_close


def test_the_runner_up():
    costs = G.copy()
    costs[0, 1:] = np.inf
    mdp = ipi.MDP(P, rewards=-costs, discount=0.9, state_labels=STATES, action_labels=ACTIONS)
    for solution in (ipi.solve(mdp), ipi.solve(mdp, horizon=3), ipi.solve(mdp, criterion="average")):
        following = solution.stage_values[1] if solution.horizon else solution.value
        q = (-costs + solution.discount * P @ following)[1:]
        frame = solution.to_frame(runner_up=True)
        assert list(frame.index) == STATES and pd.isna(frame.runner_up["a"]) and np.isnan(frame.loss["a"])
        assert list(frame.runner_up[1:]) == [ACTIONS[a] for a in np.argsort(q)[:, -2]]
        assert_close(frame.loss[1:].to_numpy(), np.diff(np.sort(q))[:, -1])
    reach = ipi.solve(mdp, criterion="min_reach", target="e", horizon=1).to_frame(runner_up=True)
    assert_close(reach.loss[1:4].to_numpy(), np.diff(np.sort(P[1:4, :, 4]))[:, 0])
    assert np.isnan(reach.loss["e"])
    del mdp
    gc.collect()
    with pytest.raises(ipi.OptionError, match="give mdp="):
        solution.to_frame(runner_up=True)
