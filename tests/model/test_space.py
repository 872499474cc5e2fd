import pandas as pd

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
