from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ipi_petsc as ipi
from commands import python
from labelled_tables import LONG, VALUE


@pytest.mark.parametrize(("suffix", "read"), [(".xlsx", pd.read_excel), (".parquet", pd.read_parquet)])
def test_results_are_written_in_the_format_that_they_are_named_for(suffix, read, command):
    mdp = ipi.MDP(np.eye(3), [1, 2, 0], state_labels=["=1+1", "-b", "c"], action_labels=[0.5])
    ipi.write_policy(f"p{suffix}", ipi.solve(mdp, target="c"))
    table = read(f"p{suffix}")
    assert table.state.tolist() == ["=1+1", "-b", "c"] and table.action.tolist() == [0.5] * 3
    assert table.value.astype(float).tolist() == [np.inf, np.inf, 0]
    LONG.to_csv("m.csv")
    files = " ".join(f"-file_{name} {name}{suffix}" for name in ("policy", "cost", "stationary", "simulation"))
    assert "warning" not in command(f"-transitions m.csv -discount 0.9 {files} -runner_up -start good -steps 2").stderr
    assert dict(read(f"cost{suffix}").to_numpy()) == pytest.approx(VALUE) and len(read(f"simulation{suffix}")) == 2
    assert read(f"stationary{suffix}").probability.sum() == pytest.approx(1) and "loss" in read(f"policy{suffix}")
    again = command(f"-transitions m.csv -discount 0.9 -initial_value policy{suffix} -atol_pi 1e-9")
    assert " 0 outer" in again.stdout
    with pytest.warns(ipi.InputWarning, match="write_policy writes plain text"):
        ipi.write_policy("p.npy", ipi.solve(mdp, target="c"))


@pytest.mark.slow
@pytest.mark.parametrize("room", [2000, 200_000])
def test_a_workbook_on_a_full_disk_gives_one_error_and_nothing_else(room):
    code = f"""
import resource, signal, ipi_petsc as ipi, openpyxl
solution = ipi.solve(ipi.gallery.tandem(2 if {room} < 5000 else 80))
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, resource.RLIM_INFINITY))
try:
    ipi.write_policy("p.xlsx", solution)
except ipi.OutputError as error:
    print(error)
"""
    result = python(code)
    assert "cannot write p.xlsx" in result.stdout and "Traceback" not in result.stderr and not Path("p.xlsx").exists()
