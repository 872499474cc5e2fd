import sys

import pytest

import ipi_petsc as ipi
from commands import MPIEXEC, cli, launcher, python
from ipi_petsc.runtime.launcher import mark_shared


def test_errors_that_another_rank_prints_add_one_hook_in_all(monkeypatch):
    printed = []
    monkeypatch.setattr(sys, "excepthook", lambda kind, error, trace: printed.append(error))
    errors = [mark_shared(ipi.ModelError(number), speaks=False) for number in range(2000)]
    for error in (errors[0], errors[-1], own := KeyError()):
        sys.excepthook(type(error), error, None)
    assert printed == [own]


@pytest.mark.slow
def test_an_uncaught_error_in_a_script_is_printed_once():
    result = python(
        "import ipi_petsc as ipi; ipi.MDP([[1, 0], [0, 2]], costs=[1, 1], discount=0.5)", status=None, ranks=2
    )
    assert result.returncode != 0 and result.stderr.count("RowError") == 1


@pytest.mark.slow
def test_a_launcher_of_another_mpi_is_refused():
    """Each MPI ignores the variables of the other's launcher, and would start alone."""
    foreign = "PMI_SIZE" if "Open MPI" in cli("-version").stdout else "SLURM_STEP_NUM_TASKS"
    result = cli(
        "-model forest", status=2, env={foreign: "4", "PMI_RANK" if foreign == "PMI_SIZE" else "SLURM_PROCID": "0"}
    )
    assert "4 processes were started" in result.stderr and not result.stdout


@pytest.mark.slow
def test_launchers_that_tell_little():
    if "Open MPI" in cli("-version").stdout:
        hydra = {"PMI_PORT": "localhost:1", "PMI_ID": "0", "MPI_LOCALNRANKS": "2", "MPI_LOCALRANKID": "0"}
        assert "2 processes were started" in cli("-model forest", status=2, env=hydra).stderr
    shell = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    assert "unset SLURM_STEP_NUM_TASKS" in cli("-model forest", status=2, env=shell).stderr
    cli("-model forest", env=shell | {"SLURM_PTY_PORT": "1"})
    code = "import os, ipi_petsc.runtime.launcher as l; l.prefer_lone_start(); print(os.getenv('OMPI_MCA_btl'))"
    assert python(code, env={"PMIX_RANK": "0"}).stdout == "None\n"


@pytest.mark.slow
def test_a_child_launcher_runs_after_petsc_has_started():
    launcher(2)
    code = f"import os, ipi_petsc; ipi_petsc.gallery.forest(); os.system('{MPIEXEC} -n 1 echo hi')"
    assert python(code).stdout == "hi\n"
