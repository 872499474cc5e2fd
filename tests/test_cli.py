"""The command line: options, outputs and exit status."""

import dataclasses
import json
import os
import pty
import subprocess
from pathlib import Path

import numpy as np
import pytest

import ipi_petsc as ipi
from commands import COMMAND, ENVIRONMENT, cli, python
from ipi_petsc import gallery
from ipi_petsc.solver.settings import Settings
from reference import assert_close

SIS = "-model sis -population 50"


def stats(name="s.json"):
    return json.loads(Path(name).read_text())


def test_results_go_to_files_and_stdout_and_progress_to_stderr():
    result = cli(f"{SIS} -ksp_type gmres -file_cost v.txt -file_policy p.txt -file_stats s.json -file_solution s.npz")
    expected = ipi.solve(gallery.sis(50), ksp_type="gmres")
    assert "converged" in result.stdout and "step" not in result.stdout and "step    0" in result.stderr
    assert np.array_equal(np.loadtxt("v.txt"), ipi.load_solution("s.npz").value)
    assert_close(np.loadtxt("v.txt"), expected.value, 1e-13)
    assert np.array_equal(np.loadtxt("p.txt", int), expected.policy)
    assert {"converged", "reason", "residual", "error_bound", "history"} <= set(stats()) and "value" not in stats()
    assert len(stats()["history"]) == expected.iterations


def test_not_converged_is_status_1_with_the_results_written():
    result = cli(f"{SIS} -method vi -max_iter_pi 2 -file_stats s.json", status=1)
    assert "warning: not converged" in result.stderr and "NOT converged" in result.stdout
    assert stats()["converged"] is False


def test_petsc_options_work_as_in_petsc():
    result = cli(
        f"{SIS} -pc_type ilu -pc_factor_levels 1 -ksp_view -log_view -ksp_montor", env={"PETSC_OPTIONS": "-ksp_monitor"}
    )
    for text in ("KSP Residual norm", "type: ilu", "1 level of fill", "type: seqaij", "KSPSolve", "MDPGreedy"):
        assert text in result.stdout
    warnings = [line for line in result.stderr.splitlines() if "warning" in line]
    assert warnings == ["warning: the option -ksp_montor was not used; the nearest known name is -ksp_monitor"]


def test_precedence_of_the_three_sources(command, monkeypatch):
    monkeypatch.setenv("PETSC_OPTIONS", "-ksp_type bcgs -pc_type sor -alpha 0.3 -discount_factor 0.5")
    Path("a.opts").write_text("# comment\n-pc_type jacobi  # another\n\n-alpha 0.2\n")
    command(f"{SIS} -alpha 0.05 -options_file a.opts -file_stats s.json")
    assert (stats()["history"][0]["solver"], stats()["history"][0]["alpha"], stats()["discount"]) == (
        "bcgs+jacobi",
        0.05,
        0.5,
    )
    command(f"{SIS} -method vi -options_file a.opts -file_stats s.json")
    assert stats()["method"] == "vi"
    command(f"{SIS} -preset gmres -method pi -file_stats s.json")
    assert stats()["history"][0]["solver"] == "preonly+lu"
    command(f"{SIS} -preset exact_pi -ksp_type mr -file_stats s.json")
    assert stats()["history"][0]["solver"].startswith("mr")


def test_a_madupite_options_file_runs_unchanged(command):
    mdp = gallery.forest(4)
    mdp.save("P.bin", costs="g.bin")
    Path("madupite.txt").write_text(
        "-mode MAXREWARD\n-discount_factor 0.9\n-max_iter_pi 200\n-max_iter_ksp 1000\n-alpha 1e-4\n-atol_pi 1e-9\n"
        "-ksp_type tfqmr\n-pc_type none\n-verbose True\n-overwrite false\n-filename_prefix job7_\n"
        "-file_stats stats.json\n-file_policy policy.out\n-file_cost cost.out\n"
        "-export_optimal_transition_probabilities Ppi.out\n-export_optimal_stage_costs gpi.out\n"
    )
    Path("job7_policy.out").write_text("earlier")
    command("-transitions P.bin -costs g.bin -options madupite.txt")
    value, entries = np.loadtxt("job7_cost.out"), np.loadtxt("job7_Ppi.out", delimiter=",")
    assert_close(value, ipi.solve(mdp).value)
    assert entries[0].tolist() == [4, 4, len(entries) - 1]
    chain = np.zeros((4, 4))
    chain[tuple(entries[1:, :2].T.astype(int))] = entries[1:, 2]
    assert_close(np.loadtxt("job7_gpi.out") + 0.9 * chain @ value, value)
    assert Path("job7_policy.out").read_text() == "earlier" and len(np.loadtxt("job7_policy_1.out")) == 4


def test_every_keyword_has_an_option(command):
    Path("watch.py").write_text("def third(step):\n    return step.iteration == 2\n")
    with pytest.warns(ipi.ConvergenceWarning, match="callback"):
        command(f"{SIS} -method vi -callback watch:third -gather false -file_cost v.txt", status=1)
    command(f"{SIS} -file_cost v.txt")
    command(f"{SIS} -initial_value v.txt -atol 1e-6 -file_stats s.json")
    assert stats()["iterations"] == 0
    for field in dataclasses.fields(Settings):
        if field.name != "petsc_options":
            assert "unknown option" not in (message := command(f"{SIS} -{field.name} /no/such", status=2).stderr)
            assert field.name in message or "/no/such" in message


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-alpha 0.1", "name the model"),
        ("-modle sis", "nearest known name is -model"),
        ("-model sir", "nearest is sis"),
        ("comprae -model sis", "nearest is compare"),
        (f"{SIS} stray", "'stray' is neither"),
        (f"{SIS} -discount_factr 0.5", "nearest known name is -discount_factor"),
        (f"{SIS} -discount_factor 1", "no state has a finite total"),
        (f"{SIS} -discount_factor", "-discount_factor needs a number"),
        (f"{SIS} -window 2.5", "-window needs a whole number, not '2.5'"),
        (f"{SIS} -side 3", "-side does not apply to the model sis"),
        (f"{SIS} -mode MAXREWARD", "is MINCOST"),
        (f"{SIS} -repeats 3", "does not apply to a solve"),
        (f"{SIS} -preset best", "unknown preset"),
        (f"{SIS} -options_file none.opts", "cannot read the options file"),
        (f"{SIS} -options_file loop.opts", "includes itself"),
        (f"{SIS} -file_cost no/such/v.txt", "does not exist"),
        (f"{SIS} -file_cost .", "is a folder"),
        (f"{SIS} -file_cost a -file_policy ./a", "both name the file"),
        (f"{SIS} -plot picture.doc", "its extension"),
        ("-transitions none.csv", "cannot read none.csv"),
        ("-transitions m.csv", "discount factor is missing"),
        ("-transitions m.csv -discount_factor 0.9 -file_policy link.csv", "would replace the input"),
        ("convert -transitions m.csv -output m.csv", "would replace the input"),
        ("convert -transitions m.csv -output P.bin", "takes two files"),
    ],
)
def test_bad_input_is_one_message_and_status_2(line, message, command):
    Path("loop.opts").write_text("-options_file loop.opts")
    gallery.forest().save("m.csv")
    Path("link.csv").symlink_to("m.csv")
    result = command(line, status=2)
    assert message in result.stderr and result.stderr.count("\n") == 1 and not result.stdout


def test_an_error_inside_petsc_brings_no_dump():
    assert cli(f"{SIS} -pc_type ilu -pc_factor_levels many", status=2).stderr.count("\n") == 1


def test_missing_petsc_says_how_to_get_it():
    code = "import sys; sys.modules['petsc4py'] = None\n"
    code += "from ipi_petsc.cli.main import main; sys.exit(main(['-model', 'sis']))"
    assert "scripts/setup" in python(code, status=2).stderr


def test_help_and_version(command):
    text = command("-help").stdout
    assert len(text.splitlines()) < 90
    assert all(word in text for word in (*gallery.MODELS, "-population", "-branching", "gmres_sor", "Examples"))
    assert "0.25,0.125,0.08" in command("-help -model sis").stdout
    assert "-file_winner" in command("compare -h").stdout
    version = command("-version").stdout
    assert ipi.__version__ in version and "-bit indices" in version and "MPI: " in version


def test_model_parameters(command):
    command(
        f"{SIS} -hygiene_risk 0.3,0.1 -hygiene_money 0,2 -hygiene_quality 1,0.5 -money_weight -1.5 -file_cost v.txt"
    )
    mdp = gallery.sis(50, hygiene_risk=[0.3, 0.1], hygiene_money=[0, 2], hygiene_quality=[1, 0.5], money_weight=-1.5)
    assert_close(np.loadtxt("v.txt"), ipi.solve(mdp).value)


def test_convert(command):
    command("convert -model grid -side 4 -output a.npz")
    command("convert -transitions a.npz -output b.csv")
    command("convert -transitions b.csv -output P.bin -output_costs g.bin")
    assert_close(ipi.solve(ipi.load("P.bin", "g.bin", 0.999)).value, ipi.solve(gallery.grid(4)).value)


def test_analyze_a_given_policy(command):
    Path("cut.txt").write_text("1\n1\n1\n")
    assert "chain of the given policy" in command("analyze -model forest -policy cut.txt -output a.json").stdout
    assert (stats("a.json")["classes"], stats("a.json")["second_eigenvalue"]) == (3, 0)


@pytest.mark.parametrize("model", [SIS, "-model forest -discount_factor 0"])
def test_plot(model, command):
    command(f"{model} -plot a.svg")
    assert ("distancing" in Path("a.svg").read_text()) == (model == SIS)


def test_a_terminal_gets_a_live_line():
    ours, theirs = pty.openpty()
    line = ["-model", "grid", "-side", "100", "-method", "vi", "-max_iter_pi", "2000"]
    with subprocess.Popen(
        [*COMMAND, *line], stderr=theirs, stdout=subprocess.DEVNULL, env=ENVIRONMENT | {"TERM": "xterm"}
    ):
        os.close(theirs)
        shown = b""
        with pytest.raises(OSError):  # the end of a terminal's output
            while True:
                shown += os.read(ours, 1 << 16)
    os.close(ours)
    assert b"residual" in shown and b"\x1b[2K" in shown
