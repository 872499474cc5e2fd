import gzip
from pathlib import Path

import pandas as pd
import pytest

import ipi_petsc as ipi
from labelled_tables import ACTIONS, COSTS, REPAIR, RUN, STATES, check
from loading import write
from reference import assert_close, make, optimal_value, random_model

P, G = random_model(0, n=6)


@pytest.mark.parametrize("suffix", [".csv", ".tsv.gz", ".txt", ".txt.gz"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_result_is_read_back(suffix, encoding, command):
    ipi.MDP([RUN, REPAIR], costs=COSTS, discount=0.9, state_labels=STATES, action_labels=ACTIONS).save("m.npz")
    exports = f"-export_optimal_transition_probabilities c{suffix} -export_optimal_stage_costs g{suffix}"
    command(f"solve -transitions m.npz -file_cost v{suffix} -file_policy p{suffix} {exports}")
    for name in "vpcg":
        content = Path(name + suffix).read_bytes()
        write(name + suffix, (gzip.decompress(content) if "gz" in suffix else content).decode().encode(encoding))
    assert " 0 outer" in command(f"-transitions m.npz -initial_value v{suffix}").stdout
    assert "irreducible, period 1" in command(f"analyze -transitions m.npz -policy p{suffix} -quiet").stdout
    check(ipi.load(f"c{suffix}", f"g{suffix}", 0.9))


@pytest.mark.filterwarnings("error::ipi_petsc.InputWarning")
def test_result_files_go_by_their_points(command):
    axes, swapped = {"x": [0.5, 1.5], "y": ["a", "b", "c"]}, [0, 3, 1, 4, 2, 5]
    make(P, G, state_space=axes).save("m.npz")
    make(P[swapped][:, :, swapped], G[swapped], state_space=dict(reversed(axes.items()))).save("other.npz")
    command("-transitions m.npz -file_policy p.csv -file_solution s.npz")
    for name in ("p.csv", "s.npz"):
        assert " 0 outer" in command(f"-transitions other.npz -initial_value {name} -atol_pi 1e-9").stdout
    assert_close(
        ipi.evaluate_policy(ipi.load("other.npz"), pd.read_csv("p.csv")).value, optimal_value(P, G, 0.9)[swapped]
    )
