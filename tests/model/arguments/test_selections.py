import numpy as np
import pandas as pd
import pytest

import ipi_petsc as ipi


def starts(start):
    axes = {"state_space": {"x": 4, "y": 2}, "action_space": {"a": 1}}
    mdp = ipi.MDP.from_shocks(lambda s, a, w: s, {}, lambda s, a, w: 1, 0.9, **axes)
    return set(ipi.simulate(mdp, np.zeros(8, int), start=start, steps=1, runs=100, seed=0).states[:, 0].tolist())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("start", "expected"),
    [
        (np.array(3), {3}),
        (np.arange(8) < 2, {0, 1}),
        (pd.Series(np.arange(8) < 2).iloc[::-1], {0, 1}),
        ([5, 6], {5, 6}),
        ({5, 6}, {5, 6}),
        (range(3), {0, 1, 2}),
        ([(1, 1), "x=0,y=1"], {1, 3}),
        ([0, 0, 1, 0, 0, 0, 0, 0], {2}),
        ([0.5, 0.5, 0, 0, 0, 0, 0, 0], {0, 1}),
    ],
)
def test_a_start_is_a_state_a_set_or_a_distribution(start, expected):
    assert starts(start) == expected


def test_a_doubtful_start_is_named():
    with pytest.warns(ipi.InputWarning, match=r"for one point, give \(2, 1\)"):
        assert starts([2, 1]) == {1, 2}
    with pytest.raises(ipi.OptionError, match="needs just the axes x, y"):
        starts({"x": 0})
