"""Running real processes."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from ipi_petsc.runtime.petsc import mpi_library

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests/data"
SIS = "-model sis -population 50"
MPIEXEC = Path(sys.executable).with_name("mpiexec")
COMMAND = [sys.executable, "-m", "ipi_petsc"]
# Passed explicitly: MPI, once started in this process, adds variables that would mislead a child's MPI.
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PETSC_OPTIONS"}
ENVIRONMENT["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(ROOT), str(ROOT / "tests/support"), os.environ.get("PYTHONPATH")])
)


def launcher(ranks):
    if ranks == 1:
        return []
    if mpi_library() is None or not MPIEXEC.exists():
        pytest.skip("needs a PETSc with MPI, and its mpiexec beside python")
    return [str(MPIEXEC), "-n", str(ranks)]


def run(words, ranks=1, env=None, timeout=150, **keywords):
    words = [*launcher(ranks), *map(str, words)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL, "text": True}
    with subprocess.Popen(words, env=ENVIRONMENT | (env or {}), **pipes, **keywords) as process:
        try:
            output = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            process.terminate()  # a launcher then ends its ranks too
            raise
    return subprocess.CompletedProcess(words, process.returncode, *output)


def cli(line, status=0, **keywords):
    result = run([*COMMAND, *line.split()], **keywords)
    assert result.returncode == status, result.stderr
    assert "Traceback" not in result.stderr and "PETSC ERROR" not in result.stderr
    return result


def python(code, status=0, **keywords):
    result = run([sys.executable, "-c", code], **keywords)
    assert status is None or result.returncode == status, result.stderr
    return result


def stats(name="s.json"):
    return json.loads(Path(name).read_text())


def first_solver(name="s.json"):
    return stats(name)["history"][0]["solver"]
