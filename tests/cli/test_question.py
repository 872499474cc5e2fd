import json
from pathlib import Path

import numpy as np
import pytest

import ipi_petsc as ipi
from policy_search import agree


@pytest.mark.slow
def test_the_command_line(command):
    command("-model forest -horizon 2 -terminal_value 1 -file_solution s.npz -plot p.png")
    assert ipi.load_solution("s.npz").stage_values[:, 2].tolist() == pytest.approx([8.05, 4.9, 1])
    command("-model forest -criterion average -file_gain g.txt -file_policy p.csv -file_stats s.json -plot p.png")
    agree(np.loadtxt("g.txt"), np.full(3, 3.24))
    assert Path("p.csv").read_text().startswith("state,action,value,gain\n")
    assert json.loads(Path("s.json").read_text())["criterion"] == "average"
    assert "no -discount_factor" in command("-model forest -criterion average -discount_factor 0.9", status=2).stderr
    Path("m.csv").write_text("s,a,sp,p,cost\n1,0,2,1,3\n2,0,2,1,1\n3,0,3,1,1\n")
    command("-transitions m.csv -target 2 -file_cost v.txt -plot p.png")
    assert np.loadtxt("v.txt").tolist() == [3, 0, np.inf]
    assert "converged" in command("compare -transitions m.csv -target 1,2 -method pi -repeats 1").stdout
