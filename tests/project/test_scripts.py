import json
import sys
from pathlib import Path

import numpy as np
import pytest

import ipi_petsc as ipi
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


@pytest.mark.slow
def test_the_sweep_solves_each_question_of_a_family():
    result = run([sys.executable, ROOT / "scripts/benchmark.py", "sweep", "--only", "gambling", "--scale", "0.005"])
    assert result.stdout.count("| gambling |") == 6 and "inf" not in result.stdout, result.stderr


def test_the_benchmarks_equations_agree_with_their_forms_by_hand(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from bench.equations import STRUCTURED
    from bench.held_out_equations import HELD_OUT

    for model in (*STRUCTURED, *HELD_OUT):
        stated = model(0.1)
        found, by_hand = stated.written_plainly(), stated.factored_by_hand()
        assert "factored" in repr(found), model.__name__
        # Some are factored by hand with their axes in another order.
        assert np.sort(ipi.solve(found).value) == pytest.approx(np.sort(ipi.solve(by_hand).value), rel=1e-7)
