import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

import ipi_petsc as ipi
from commands import COMMAND
from ipi_petsc import gallery
from processes import ENDLESS, start, wait_for


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_inside_a_ksp_solve_ends_with_the_results_written(number):
    line = f"{ENDLESS} -ksp_monitor -file_cost v.txt -file_stats s.json -checkpoint c.npz"
    with start([*COMMAND, *line.split()]) as process:
        wait_for(process, "100 KSP Residual")
        process.send_signal(number)
        _, messages = process.communicate(timeout=60)
    assert process.returncode == 1 and f"not converged: interrupted by {number.name}" in messages
    assert "Traceback" not in messages and "PETSC ERROR" not in messages
    stats, mdp = json.loads(Path("s.json").read_text()), gallery.tandem(30, discount=0.99999999)
    assert stats["history"][-1]["inner_status"] == "stopped"
    assert stats["residual"] == pytest.approx(np.abs(ipi.bellman_residual(mdp, np.loadtxt("v.txt"))).max())
    assert np.abs(np.loadtxt("v.txt") - ipi.solve(mdp, resume="c.npz").value).max() <= stats["error_bound"]


@pytest.mark.slow
def test_a_signal_to_one_rank_stops_all():
    Path("announce.py").write_text(
        "import os\ndef pid(step):\n    if step.iteration == 3:\n        os.write(1, b'pid %d \\n' % os.getpid())\n"
    )
    line = "-model tandem -capacity 30 -discount_factor 0.99999999 -method vi -callback announce:pid -file_cost v.txt"
    with start([*COMMAND, *line.split()], ranks=2) as process:
        os.kill(int(next(line for line in process.stdout if "pid" in line).split()[1]), signal.SIGTERM)
        _, messages = process.communicate(timeout=60)
    assert messages.count("interrupted by SIGTERM") == 1 and len(np.loadtxt("v.txt")) == 900


@pytest.mark.slow
def test_ctrl_c_in_a_script_raises_after_the_checkpoint():
    code = """
import ipi_petsc as ipi
try:
    ipi.solve(ipi.gallery.tandem(30, discount=1 - 1e-8), ksp_type="richardson", alpha=1e-9, max_inner_iter=10**9,
              checkpoint="c.npz", petsc_options={"ksp_monitor": True})
except KeyboardInterrupt:
    print("caught", ipi.solve(ipi.gallery.forest()).converged)
"""
    with start([sys.executable, "-c", code]) as process:
        wait_for(process, "100 KSP Residual")
        process.send_signal(signal.SIGINT)
        assert "caught True" in process.communicate(timeout=60)[0] and Path("c.npz").exists()
