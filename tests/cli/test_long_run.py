from pathlib import Path

import numpy as np
import pandas as pd

import ipi_petsc as ipi
from ipi_petsc import gallery
from named_model import chain
from reference import assert_close


def test_the_command_line(command):
    line = "-model inventory -capacity 30 -file_policy p.csv -runner_up -file_stationary d.csv -file_simulation r.csv"
    command(f"{line} -start 3 -steps 7 -runs 2 -simulation_seed 5")
    solution = ipi.solve(shop := gallery.inventory(30))
    assert_close(pd.read_csv("p.csv").loss[:30].to_numpy(), solution.to_frame(runner_up=True).loss[:30].to_numpy())
    assert_close(pd.read_csv("d.csv").probability.to_numpy(), ipi.stationary_distribution(shop, solution))
    pd.testing.assert_frame_equal(
        pd.read_csv("r.csv"), ipi.simulate(shop, solution, start=3, steps=7, runs=2, seed=5).to_frame()
    )
    assert "needs -start" in command(line, 2).stderr
    chain(np.eye(2)).save("two.npz")
    assert "give start" in command("-transitions two.npz -file_stationary d.txt -file_cost v.txt", 2).stderr
    assert Path("v.txt").exists()
