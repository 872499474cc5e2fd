import os
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from checker_files import TEXTS
from ipi_petsc.cli.main import main
from ipi_petsc.runtime.petsc import petsc


def pytest_configure(config):
    """Open MPI jobs that share a temporary folder race to make and to remove it, so each worker gets its own."""
    folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    os.environ["TMPDIR"] = folder.name
    config.add_cleanup(folder.cleanup)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PETSC_OPTIONS", raising=False)


@pytest.fixture
def checker_files(in_empty_folder):
    """One model in each of the model checkers' text formats."""
    for name, text in TEXTS.items():
        Path(name).write_text(text)


@pytest.fixture
def samples():
    """Other projects' model files."""
    if not os.environ.get("IPI_PETSC_SAMPLES"):
        pytest.skip("IPI_PETSC_SAMPLES is not set")
    return Path(os.environ["IPI_PETSC_SAMPLES"])


@pytest.fixture
def command(capfd):
    """The command line without a new process, which saves a second each time."""
    petsc()

    def call(line, status=0):
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        environment = dict(os.environ)
        try:
            returned = main(line.split())
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
            os.environ.clear()
            os.environ.update(environment)
        output = capfd.readouterr()
        assert returned == status, output.err
        return subprocess.CompletedProcess(line, returned, output.out, output.err)

    return call
