from pathlib import Path

import numpy as np
import pytest

import ipi_petsc as ipi
from commands import SIS, cli, stats
from ipi_petsc import gallery
from reference import assert_close


@pytest.mark.slow
def test_results_go_to_files_and_stdout_and_progress_to_stderr():
    result = cli(f"{SIS} -ksp_type gmres -file_cost v.txt -file_policy p.txt -file_stats s.json -file_solution s.npz")
    expected = ipi.solve(gallery.sis(50), ksp_type="gmres")
    assert "converged" in result.stdout and "step" not in result.stdout and "step    0" in result.stderr
    assert np.array_equal(np.loadtxt("v.txt"), ipi.load_solution("s.npz").value)
    assert_close(np.loadtxt("v.txt"), expected.value, 1e-13)
    assert np.array_equal(np.loadtxt("p.txt", int), expected.policy)
    assert {"converged", "reason", "residual", "error_bound", "history"} <= set(stats()) and "value" not in stats()
    assert len(stats()["history"]) == expected.iterations


@pytest.mark.slow
def test_not_converged_is_status_1_with_the_results_written():
    result = cli(f"{SIS} -method vi -max_iter_pi 2 -file_stats s.json", status=1)
    assert "warning: not converged" in result.stderr and "NOT converged" in result.stdout
    assert stats()["converged"] is False


@pytest.mark.slow
def test_petsc_options_work_as_in_petsc():
    result = cli(
        f"{SIS} -pc_type ilu -pc_factor_levels 1 -ksp_view -log_view -ksp_montor", env={"PETSC_OPTIONS": "-ksp_monitor"}
    )
    for text in ("KSP Residual norm", "type: ilu", "1 level of fill", "type: seqaij", "KSPSolve", "MDPGreedy"):
        assert text in result.stdout
    warnings = [line for line in result.stderr.splitlines() if "warning" in line]
    assert warnings == ["warning: the option -ksp_montor was not used; the nearest known name is -ksp_monitor"]


@pytest.mark.parametrize("model", [SIS, "-model forest -discount_factor 0"])
def test_plot(model, command):
    command(f"{model} -plot a.svg")
    assert ("distancing" in Path("a.svg").read_text()) == (model == SIS)


def test_the_stats_hold_the_arguments_that_repeat_the_run(command, monkeypatch):
    Path("m.py").write_text(
        "import ipi_petsc as ipi\ndef f(β, alpha=1): return ipi.gallery.tandem(6, discount=β)", "utf-8"
    )
    monkeypatch.setenv("PETSC_OPTIONS", "-ksp_gmres_restart 4")
    command("-model m.py:f -β 0.8 -preset gmres_sor -file_stats first.json -file_policy p.csv -runner_up")
    monkeypatch.delenv("PETSC_OPTIONS")
    first = stats("first.json")
    command(" ".join(first["arguments"]) + " -file_stats s.json")
    assert "-ksp_gmres_restart" in first["arguments"] and "p.csv" not in first["arguments"]
    assert all(stats()[name] == first[name] for name in ("arguments", "matvecs", "residual"))


@pytest.mark.slow
def test_petscs_own_reports_show_the_rule_and_a_misspelt_option():
    output = cli("-model forest -alpha 0.25 -ksp_view -ksp_gmres_restrat 9 -options_left").stdout
    assert "relative=0.25" in output and "forcing rule" in output and "Option left: name:-ksp_gmres_restrat" in output
