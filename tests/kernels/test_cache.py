import shutil
from pathlib import Path

import pytest

from commands import ROOT, python


def test_the_users_own_numba_code_compiles_in_silence():
    from numba import float64, njit
    from numba.experimental import jitclass

    @jitclass([("side", float64)])
    class Square:
        def __init__(self, side):
            self.side = side

    made = {}
    exec("def area(square): return square.side**2", made)  # as sympy.lambdify does; it has no module
    assert njit(made["area"])(Square(3.0)) == 9


KERNEL = """
import errno, os, tempfile, numpy as np
def refuse(*arguments, **keywords):
    raise OSError(errno.{0}, os.strerror(errno.{0}))
{1} = refuse
from ipi_petsc.kernels.rows import mark_columns
mark_columns(np.zeros(1, np.uint32), marks := np.zeros(1, bool))
print(marks[0])"""


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_is_read_or_done_without():
    """Root may write anywhere, so the refusals of the file system are put in the place of its calls."""
    shutil.copytree(ROOT / "ipi_petsc", "ipi_petsc", ignore=shutil.ignore_patterns("__pycache__"))
    env = {"XDG_CACHE_HOME": str(Path("home").absolute()), "NUMBA_CACHE_DIR": ""}
    read_only, full = KERNEL.format("EACCES", "tempfile.TemporaryFile"), KERNEL.format("ENOSPC", "os.replace")
    for code, notice in (
        (read_only, "so will later runs"),
        (full, "No space left on device. Later runs will compile too"),
        (KERNEL.format("EACCES", "nothing"), "later runs will not need to"),
    ):
        result = python(code, env=env)
        assert result.stdout == "True\n" and notice in result.stderr
    assert python(read_only, env=env).stderr == ""


@pytest.mark.slow
def test_an_entry_whose_data_is_that_of_other_types_is_compiled_again():
    code = """
import numpy as np
from ipi_petsc.kernels.rows import mark_columns
for dtype in (np.uint32, np.int64):
    mark_columns(np.ones(1, dtype), marks := np.zeros(2, bool))
    print(marks[1])"""
    env = {"NUMBA_CACHE_DIR": str(Path("cache").absolute())}
    python(code, env=env)
    shutil.copy(*sorted(Path("cache").rglob("*mark_columns*.nbc")))
    assert python(code, env=env).stdout == "True\nTrue\n"
    assert python(code, env=env).stderr == ""
