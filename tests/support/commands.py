"""Running real processes."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from ipi_petsc.runtime.petsc import mpi_library

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests/data"
_SECONDS_TO_END = 3
SIS = "-model sis -population 50"
MPIEXEC = Path(sys.executable).with_name("mpiexec")
COMMAND = [sys.executable, "-m", "ipi_petsc"]
# Passed explicitly: MPI, once started in this process, adds variables that would mislead a child's MPI.
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PETSC_OPTIONS"}
ENVIRONMENT["OMPI_MCA_mpi_yield_when_idle"] = "1"  # other tests use the cores too
ENVIRONMENT["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(ROOT), str(ROOT / "tests/support"), os.environ.get("PYTHONPATH")])
)


def launcher(ranks):
    if ranks == 1:
        return []
    if mpi_library() is None or not MPIEXEC.exists():
        pytest.skip("needs a PETSc with MPI, and its mpiexec beside python")
    return [str(MPIEXEC), "-n", str(ranks)]


@contextmanager
def start(words, ranks=1, env=None, **keywords):
    """A process that does not outlive the block, nor do its children, whatever signals they hold back."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL, "text": True}
    words, env = [*launcher(ranks), *map(str, words)], ENVIRONMENT | (env or {})
    with subprocess.Popen(words, env=env, start_new_session=True, **pipes, **keywords) as process:
        try:
            yield process
        finally:
            process.terminate()  # a launcher then ends its ranks too
            with suppress(subprocess.TimeoutExpired):
                process.wait(_SECONDS_TO_END)
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def run(words, ranks=1, timeout=300, **keywords):
    with start(words, ranks, **keywords) as process:
        output = process.communicate(timeout=timeout)
    return subprocess.CompletedProcess(process.args, process.returncode, *output)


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
