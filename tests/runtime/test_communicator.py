"""Real ranks, under the mpiexec that scripts/setup provides."""

import sys
from pathlib import Path

import numpy as np
import pytest

from commands import ROOT, cli, run
from ipi_petsc import gallery
from reference import assert_close


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree_with_one_process(ranks):
    # With -m mpi4py a failed assertion aborts all ranks.
    result = run(
        [sys.executable, "-W", "error::UserWarning", "-m", "mpi4py", ROOT / "tests/support/on_ranks.py"], ranks
    )
    assert result.stdout.count("passed") == ranks, result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_one_rank_prints_and_the_files_have_the_same_form(ranks, command):
    gallery.sis(40).save("P.bin", "g.bin")
    line = "-transitions P.bin -costs g.bin -discount_factor 0.9 -file_policy p{0}.csv"
    line += " -export_optimal_transition_probabilities c{0}.txt"
    command(line.format(1))
    result = cli(line.format(ranks) + " -gather false", ranks=ranks)
    assert (
        result.stdout.count("converged") == result.stderr.count("step    0") == 1
        and f"on {ranks} ranks" in result.stdout
    )
    assert Path("c1.txt").read_text() == Path(f"c{ranks}.txt").read_text()
    assert_close(*(np.loadtxt(f"p{count}.csv", delimiter=",", skiprows=1) for count in (ranks, 1)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "-transitions bad.csv -discount_factor 0.9",
        "-model forest -file_cost no/such/v.txt",
        "-model forest -alpha x",
        "compare -model forest",
    ],
)
def test_an_error_is_one_message(line):
    Path("bad.csv").write_text("state,action,next_state,probability,cost\n0,0,0,1,1\n1,0,1,0.5,1\n")
    assert cli(line, status=2, ranks=2).stderr.count("error: ") == 1
