import dataclasses
from pathlib import Path

import numpy as np
import pytest

import ipi_petsc as ipi
from commands import SIS, cli, first_solver, stats
from ipi_petsc import gallery
from ipi_petsc.solver.settings import Settings
from reference import assert_close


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
    ("option", "ours"), [("-gamma 0.5", "-discount_factor"), ("-beta 0.5", "-discount_factor"), ("-maximise", "-mode")]
)
def test_other_tools_options_are_refused(option, ours, command):
    assert ours in command(f"-model forest {option}", status=2).stderr


@pytest.mark.slow
def test_petscs_own_options_are_not_taken_for_misspellings():
    Path("o.yaml").write_text("ksp:\n  type: bcgs\ndiscount_factor: 0.5\n")
    Path(".petscrc").write_text("-pc_type jacobi\n-ksp_type cgs\n")
    line = "-options_left -options_view -vec_type standard -sf_type basic -options_file_yaml o.yaml"
    result = cli(f"-model forest {line} -file_stats s.json")
    assert "PETSc Option Table" in result.stdout and "discount 0.5" in result.stdout and first_solver() == "bcgs+jacobi"
    assert "-pc_type" not in result.stdout
