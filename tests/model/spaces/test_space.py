import numpy as np
import pandas as pd
import pytest

import ipi_petsc as ipi
from compact_models import SPACE
from ipi_petsc import gallery
from reference import make, random_model


def test_axes_reach_files_and_tables(command):
    P, g = random_model(0, n=6)
    mdp = make(0.9 * P, g, state_space=SPACE, substochastic=True)
    mdp.save("m.npz")
    assert ipi.load("m.npz").state_space == SPACE
    command("-transitions m.npz -file_policy p.csv -file_solution s.npz -plot p.png")
    table, frame = pd.read_csv("p.csv"), ipi.load_solution("s.npz").to_frame()
    assert list(table) == ["state", *frame] == ["state", "level", "mood", "action", "value"]
    assert table.mood[:6].tolist() == frame.mood[:6].tolist() == ["low", "high"] * 3 and table.level.isna()[6]
    assert "0 outer" in command("-transitions m.npz -initial_value p.csv").stdout
    command("-model forest -file_policy p.csv")
    assert list(pd.read_csv("p.csv")) == ["state", "action", "value"]
    assert list(ipi.solve(gallery.forest()).to_frame()) == ["age", "action", "value"]
    assert make(P, g, state_labels=[(0, i) for i in range(6)]).state_labels[1] == "(0, 1)"


def stepping(axis, step):
    axes = {"state_space": {"x": axis}, "action_space": {"steps": 5}}
    return ipi.MDP.from_shocks(lambda x, steps, w: step(x, steps), {}, lambda x, a, w: 1, **axes)


@pytest.mark.parametrize(
    ("axis", "gap"),
    [
        (np.float32(np.arange(21) * 0.1), 0.1),
        (1e5 + np.arange(21) * 0.01, 0.01),
        (np.linspace(-1, 1, 201, dtype="f"), 0.01),
    ],
)
def test_a_point_may_be_missed_by_the_rounding_of_its_axis(axis, gap):
    mdp, n = stepping(axis, lambda x, steps: np.minimum(x + steps * gap, axis[-1])), len(axis)
    assert mdp.to_pairs()[2].indices.tolist() == np.minimum(np.arange(n)[:, None] + range(5), n - 1).ravel().tolist()
    assert mdp.state_space.index(float(axis[0]) + 7 * gap) == 7


@pytest.mark.parametrize("dtype", ["int64", "float32", "float64"])
def test_a_far_point_does_not_widen_its_neighbour(dtype):
    axis = np.array([0, 1, 2, 10**10], dtype)
    with pytest.raises(ipi.ModelError, match="is not a point"):
        stepping(axis, lambda x, steps: np.where(x < 9, x + 1, x))
    with pytest.raises(ipi.ModelError, match="is not a point"):
        stepping(axis, lambda x, steps: x).state_space.index(2.01)


def test_the_table_of_a_model_with_an_axis_called_state_serves_as_a_policy():
    axes = {"state_space": {"stock": 3, "state": ["good", "worn"]}, "action_space": {"a": 2}}
    mdp = ipi.MDP.from_shocks(lambda s, a, w: s, {}, lambda s, a, w: s.stock * (a == (s.state == "good")), 0.5, **axes)
    table = ipi.solve(mdp).to_frame().iloc[::-1]
    assert not ipi.evaluate_policy(mdp, table).value.any() and ipi.solve(mdp, initial_value=table).iterations == 0
