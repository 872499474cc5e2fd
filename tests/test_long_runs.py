"""Checkpoints, real signals, a full disk, a closed pipe, and being a good guest."""

import functools
import json
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import ipi_petsc as ipi
from commands import COMMAND, ENVIRONMENT, cli, launcher, python
from ipi_petsc import gallery
from reference import assert_close

# One inner solve that would take hours.
ENDLESS = "-model tandem -capacity 30 -discount_factor 0.99999999 -ksp_type richardson -alpha 1e-9 -max_iter_ksp 2e9"
PEAK = "def peak(): return int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])  # KiB"


def start(words, ranks=1):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    # A background job ignores SIGINT, and its children would too.
    listen = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    return subprocess.Popen([*launcher(ranks), *words], env=ENVIRONMENT, text=True, preexec_fn=listen, **pipes)


def wait_for(process, text):
    assert any(text in line for line in process.stdout), process.stderr.read()


def finish(process):
    try:
        return process.communicate(timeout=60)
    finally:
        process.terminate()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_inside_a_ksp_solve_ends_with_the_results_written(number):
    process = start(
        [*COMMAND, *f"{ENDLESS} -ksp_monitor -file_cost v.txt -file_stats s.json -checkpoint c.npz".split()]
    )
    wait_for(process, "100 KSP Residual")
    process.send_signal(number)
    _, messages = finish(process)
    assert process.returncode == 1 and f"not converged: interrupted by {number.name}" in messages
    assert "Traceback" not in messages and "PETSC ERROR" not in messages
    stats, mdp = json.loads(Path("s.json").read_text()), gallery.tandem(30, discount=0.99999999)
    assert stats["history"][-1]["inner_status"] == "stopped"
    assert stats["residual"] == pytest.approx(np.abs(ipi.bellman_residual(mdp, np.loadtxt("v.txt"))).max())
    assert np.abs(np.loadtxt("v.txt") - ipi.solve(mdp, resume="c.npz").value).max() <= stats["error_bound"]


def test_a_signal_to_one_rank_stops_all():
    Path("announce.py").write_text(
        "import os\ndef pid(step):\n    if step.iteration == 3:\n        os.write(1, b'pid %d \\n' % os.getpid())\n"
    )
    line = "-model tandem -capacity 30 -discount_factor 0.99999999 -method vi -callback announce:pid -file_cost v.txt"
    process = start([*COMMAND, *line.split()], ranks=2)
    os.kill(int(next(line for line in process.stdout if "pid" in line).split()[1]), signal.SIGTERM)
    assert finish(process)[1].count("interrupted by SIGTERM") == 1 and len(np.loadtxt("v.txt")) == 900


def test_ctrl_c_in_a_script_raises_after_the_checkpoint():
    code = """
import ipi_petsc as ipi
try:
    ipi.solve(ipi.gallery.tandem(30, discount=1 - 1e-8), ksp_type="richardson", alpha=1e-9, max_inner_iter=10**9,
              checkpoint="c.npz", petsc_options={"ksp_monitor": True})
except KeyboardInterrupt:
    print("caught", ipi.solve(ipi.gallery.forest()).converged)
"""
    process = start([sys.executable, "-c", code])
    wait_for(process, "100 KSP Residual")
    process.send_signal(signal.SIGINT)
    assert "caught True" in finish(process)[0] and Path("c.npz").exists()


def test_a_kill_leaves_a_checkpoint_that_another_method_resumes():
    model = "-model tandem -capacity 200 -discount_factor 0.9999"
    process = start([*COMMAND, *f"{model} -method vi -quiet -checkpoint c.npz -checkpoint_every 0".split()])
    while not Path("c.npz").exists() and process.poll() is None:
        time.sleep(0.01)
    for _ in range(50):  # a reader never sees half a file either
        assert len(np.load("c.npz")["value"]) == 40_000
    process.kill()
    process.communicate()
    mdp, saved = gallery.tandem(200, discount=0.9999), np.load("c.npz")["value"]
    resumed = ipi.solve(mdp, resume="c.npz", checkpoint="c.npz")
    assert saved.any() and resumed.history[0].residual == pytest.approx(np.abs(ipi.bellman_residual(mdp, saved)).max())
    assert np.array_equal(np.load("c.npz")["value"], resumed.value)


def test_a_checkpoint_is_refused_for_a_different_model():
    ipi.solve(gallery.forest(), checkpoint="c.npz")
    for other in (
        gallery.forest(4),
        gallery.forest(fire=0.11),
        gallery.forest(cut_reward=2.5),
        gallery.forest(discount=0.8),
    ):
        with pytest.raises(ipi.FormatError, match="different model"):
            ipi.solve(other, resume="c.npz")
    Path("c.npz").write_bytes(Path("c.npz").read_bytes()[:-30])
    with pytest.raises(ipi.FormatError, match="truncated"):
        ipi.solve(gallery.forest(), resume="c.npz")


def test_a_full_disk_leaves_earlier_files_intact():
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (5_000_000, 5_000_000))

    cli("-model forest -file_cost v.txt -checkpoint c.npz")
    before = {name: Path(name).read_bytes() for name in ("v.txt", "c.npz")}
    for output in ("-file_cost v.txt", "-checkpoint c.npz"):
        line = f"-model forest -states 700000 {output} -file_stats s.json -quiet"
        assert "cannot write" in cli(line, status=2, preexec_fn=limit_file_size).stderr
        assert json.loads(Path("s.json").read_text())["converged"]  # what still fits is written
        Path("s.json").unlink()
    assert {path.name: path.read_bytes() for path in Path().iterdir()} == before


def test_a_closed_pipe_ends_quietly():
    process = start([*COMMAND, *f"{ENDLESS} -ksp_monitor".split()])
    wait_for(process, "KSP Residual")
    process.stdout.close()
    assert process.wait(timeout=60) == -signal.SIGPIPE and process.stderr.read() == ""
    process.stderr.close()


def test_importing_starts_nothing():
    python("""
import signal, sys
before = [signal.getsignal(number) for number in range(1, 32)]
sys.argv = None
import ipi_petsc as ipi
assert not {"petsc4py.PETSc", "mpi4py.MPI"} & set(sys.modules)
ipi.solve(ipi.gallery.forest())
assert before == [signal.getsignal(number) for number in range(1, 32)]
""")


def test_inside_a_program_that_started_petsc():
    result = python(
        """
import petsc4py
petsc4py.init(["host", "-ksp_type", "cg", "-pc_type", "icc"])
from petsc4py import PETSc
import ipi_petsc as ipi
before = PETSc.Options().getAll()
print(ipi.solve(ipi.gallery.sis(50), alpha=0.1, restart=5).history[0].solver)
assert PETSc.Options().getAll() == before
""",
        env={"PETSC_OPTIONS": "-ksp_converged_reason"},
    )
    assert "\ngmres\n" in result.stdout and "converged due to" in result.stdout and not result.stderr


def test_a_solve_inside_a_callback():
    inner = []
    outer = ipi.solve(
        gallery.sis(30), restart=2, callback=lambda step: inner.append(ipi.solve(gallery.forest(), ksp_type="bcgs"))
    )
    assert outer.inner_iterations == ipi.solve(gallery.sis(30), restart=2).inner_iterations
    assert_close(inner[-1].value, [26.244, 29.484, 33.484])


def test_building_a_model_does_not_hold_it_twice():
    result = python(
        PEAK
        + """
import ipi_petsc as ipi
ipi.gallery.garnet(100)
before = peak()
mdp = ipi.gallery.garnet(300_000)
print(1024 * (peak() - before) / mdp.nbytes)
"""
    )
    assert float(result.stdout) < 1.6


def test_a_thousand_solves_leak_nothing():
    result = python(
        PEAK
        + """
import ipi_petsc as ipi
from petsc4py import PETSc
mdp = ipi.gallery.grid(20, discount=0.96)
settings = [{}, {"pc_type": "ilu", "reorder": True, "restart": 9}, {"method": "pi"},
            {"pc_type": "shift", "alpha": 1e-3}, {"batch_size": 4, "alpha": 1e-3},
            {"ksp_type": "nonsense"}, {"ksp_type": "sd", "max_iter": 1, "max_inner_iter": 5}]
before = PETSc.Options().getAll()
for count in range(1200):
    if count == 200:
        settled = peak()
    try:
        ipi.solve(mdp, atol=1.0e-1, **settings[count % len(settings)])
    except ipi.OptionError:
        pass
assert PETSc.Options().getAll() == before
print(peak() - settled)
"""
    )
    assert int(result.stdout) < 1500  # KiB; one vector lost in each solve would be 3,200
