from pathlib import Path

import pytest

import ipi_petsc as ipi
from commands import python
from labelled_tables import LONG


@pytest.mark.slow
def test_standard_streams_and_misleading_names(command):
    code = "import io, sys; from ipi_petsc.cli.main import run\n"
    code += f"sys.stdin = io.TextIOWrapper(io.BytesIO({LONG.to_csv().encode()}))\n"
    code += "sys.argv[1:] = '-transitions - -discount_factor 0.9 -file_policy -'.split(); run()"
    result = python(code)
    assert result.stdout == "repair\nrun\nrun\n" and "converged" in result.stderr and not list(Path().iterdir())
    with pytest.warns(ipi.InputWarning, match="plain text"):
        command("-model forest -file_cost v.npy")
    assert " 0 outer" in command("-model forest -initial_value v.npy").stdout
