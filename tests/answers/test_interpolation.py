import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RegularGridInterpolator

import ipi_petsc as ipi
from reference import make, random_model
from staged_models import life_cycle

AXES = {"mood": ["low", "high"], "x": [3.0, 1.0, 0.0], "y": [0, 10]}
SOLUTION = ipi.solve(make(*random_model(0), state_space=AXES, action_labels=list("abc")))


def test_between_the_points():
    x, y = np.array([0, 0.4, 2.9, 3]), pd.Series([1, 10, 6, 0])
    frame = SOLUTION.at(y=y, x=x, mood="high")
    expected = RegularGridInterpolator(([0, 1, 3], [0, 10]), SOLUTION.value[6:].reshape(3, 2)[::-1])(np.c_[x, y])
    assert list(frame) == ["mood", "x", "y", "action", "value"] and frame.value.to_numpy() == pytest.approx(expected)
    assert frame.action.tolist() == SOLUTION.to_frame().action.iloc[[10, 11, 7, 6]].tolist()


def test_by_stage():
    solution = ipi.solve(life_cycle(ages=4, levels=9))
    point = {"retired": False, "skill": 2, "wealth": 2.25}
    expected = solution.stage_values[:4, 20:22] @ [0.75, 0.25]
    assert solution.at(age=range(4), **point).value.to_numpy() == pytest.approx(expected)
    assert solution.at(stage=[1, -1], **point).value.to_numpy() == pytest.approx(expected[[1, 3]])
    assert solution.at(stage=2, **point).value[0] == pytest.approx(expected[2])


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ({"x": 1, "y": 1}, "a coordinate on each axis"),
        ({"mood": "sad", "x": 1, "y": 1}, "'sad' is not a point"),
        ({"mood": "low", "x": 3.5, "y": 1}, "beyond the upper end of the axis 'x'"),
        ({"mood": "low", "x": np.nan, "y": 1}, "nan"),
        ({"mood": "low", "x": [1, 2], "y": [1, 2, 3]}, "do not broadcast"),
    ],
)
def test_bad_points(point, message):
    with pytest.raises(ipi.OptionError, match=message):
        SOLUTION.at(**point)
