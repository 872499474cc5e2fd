import json
import sys
from pathlib import Path

import pytest

from commands import ROOT, run


@pytest.mark.slow
def test_reproduction_in_quick_mode():
    result = run([sys.executable, ROOT / "scripts/reproduce_paper.py", "--quick", "--output", "out"])
    assert result.returncode == 0, result.stderr
    assert len(list(Path("out").glob("*.png"))) == 7 and "iGMRES-PI" in Path("out/tables.md").read_text()


@pytest.mark.slow
def test_benchmark_verifies_its_results():
    options = ["workloads", "bandwidth", "--only", "grid-0.999", "--peers", "--scale", "0.01", "--json", "r.json"]
    result = run([sys.executable, ROOT / "scripts/benchmark.py", *options])
    assert result.returncode == 0 and "GB/s" in result.stdout, result.stderr
    assert json.loads(Path("r.json").read_text())["races"][0]["results"]["ipi_petsc"]["error"] <= 1e-6
