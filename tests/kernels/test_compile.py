import shutil
from pathlib import Path

import pytest

from commands import ROOT, python


@pytest.mark.slow
def test_the_cache_notices_an_edit_to_an_inlined_kernel():
    shutil.copytree(ROOT / "ipi_petsc", "ipi_petsc", ignore=shutil.ignore_patterns("__pycache__"))
    head = "from ipi_petsc.kernels.compile import inlined, kernel\n"
    Path("ipi_petsc/kernels/outer.py").write_text(
        f"{head}from ipi_petsc.kernels.inner import inner\n@kernel\ndef outer():\n    return inner()\n"
    )
    for number in (1, 22):
        Path("ipi_petsc/kernels/inner.py").write_text(f"{head}@inlined\ndef inner():\n    return {number}\n")
        assert python("from ipi_petsc.kernels.outer import outer; print(outer())").stdout == f"{number}\n"
