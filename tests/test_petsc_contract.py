"""Any KSP, any option, any source of options, any launcher: obeyed, or refused with the cause."""

import json
import shutil
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import ipi_petsc as ipi
import reference
from commands import MPIEXEC, ROOT, cli, launcher, python
from ipi_petsc import gallery
from ipi_petsc.mdp import model_of
from ipi_petsc.runtime.option_sources import read_options_file
from ipi_petsc.runtime.petsc import petsc
from ipi_petsc.runtime.stopping import StopRequest
from ipi_petsc.solver.linear.inner import InnerSolver
from ipi_petsc.solver.linear.workspace import Workspace
from reference import assert_close

KSP_TYPES = sorted({getattr(petsc().KSP.Type, name) for name in dir(petsc().KSP.Type) if name.isupper()})
# Those for any square matrix, which therefore have no excuse.
GENERAL = """bcgs bcgsl bicg cgls cgne cgs dgmres fbcgs fbcgsr fgmres gcr gmres ibcgs lcd lgmres pgmres pipebcgs
pipefgmres pipegcr qmrcgs richardson tcqmr tfqmr""".split()  # noqa: SIM905


def first_solver(name="s.json"):
    return json.loads(Path(name).read_text())["history"][0]["solver"]


@pytest.mark.parametrize("pc_type", ["none", "jacobi", "ilu"])
@pytest.mark.parametrize("ksp_type", KSP_TYPES)
def test_every_ksp_obeys_the_forcing_rule_or_says_why_not(ksp_type, pc_type):
    mdp, steps = gallery.tandem(8, discount=0.8), []
    P, g = reference.dense_form(mdp)
    settings = {"ksp_type": ksp_type, "pc_type": pc_type, "alpha": 0.01, "max_iter": 12, "max_inner_iter": 50}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            solution = ipi.solve(mdp, atol=1e-7, callback=steps.append, **settings)
        except ipi.OptionError as error:
            assert ksp_type not in GENERAL and ksp_type in str(error)
            return
    for step in steps:
        A, b = reference.system(P, g, 0.8, step.policy)
        obeys = np.abs(b - A @ step.value).max() <= 0.01 * step.residual + 1e-13
        assert obeys or (step.inner_status != "converged" and "missed the forcing rule" in solution.reason)
        assert ksp_type not in GENERAL or (obeys and step.inner_iterations < 30)
    if solution.converged:
        assert_close(solution.value, reference.optimal_value(P, g, 0.8), 1e-6)


@pytest.mark.parametrize("ksp_type", GENERAL)
def test_a_solve_does_not_depend_on_the_one_before(ksp_type):
    model = model_of(gallery.sis(60))
    with closing(Workspace(model, StopRequest(model.comm), {})) as workspace:
        workspace.system.assemble(model.pairs.first_pairs())
        with closing(InnerSolver(workspace, ksp_type, "jacobi")) as inner:
            first, second = (inner.solve(np.cos(np.arange(61)), 1, 1e-9, 4).correction.copy() for _ in range(2))
    assert np.array_equal(first, second)


def test_a_breakdown_keeps_the_last_good_iterate():
    mdp = gallery.grid(12, slip=0, discount=0.9)
    solution = ipi.solve(mdp, ksp_type="tfqmr", alpha=1e-6)
    assert_close(solution.value, reference.optimal_value(*reference.dense_form(mdp), 0.9))
    statuses = {record.inner_status for record in solution.history}
    assert "breakdown" in statuses and "nan" not in statuses


@pytest.mark.parametrize("option", ["ksp_diagonal_scale", "pc_factor_in_place", "sub_pc_factor_in_place"])
def test_options_that_overwrite_the_matrix_are_refused(option):
    with pytest.raises(ipi.OptionError, match=f"{option} overwrites"):
        ipi.solve(gallery.forest(), "pi", petsc_options={option: None})


def test_a_preconditioner_that_transforms_the_system():
    mdp = gallery.tandem(8, discount=0.8)
    solution = ipi.solve(mdp, pc_type="eisenstat", petsc_options={"ksp_pc_side": "left"})
    assert_close(solution.value, reference.optimal_value(*reference.dense_form(mdp), 0.8))


def test_reuse_preconditioner_is_honoured():
    mdp = gallery.grid(10, discount=0.95)
    rebuilt, kept = (
        ipi.solve(mdp, pc_type="lu", alpha=1e-6, petsc_options={"ksp_reuse_preconditioner": keeps})
        for keeps in (False, True)
    )
    assert rebuilt.inner_iterations == rebuilt.iterations and kept.history[1].inner_iterations > 1
    assert_close(kept.value, rebuilt.value)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_kept_preconditioner_keeps_its_matrix(ranks):
    line = "-model pendulum -points 41 -ksp_type gmres -pc_type bjacobi -sub_pc_type sor -file_stats s.json"
    cli(f"{line} -reuse_pc -discount_factor 0.99", ranks=ranks)
    assert {step["inner_status"] for step in json.loads(Path("s.json").read_text())["history"]} == {"converged"}


def test_petscs_own_options_are_not_taken_for_misspellings():
    Path("o.yaml").write_text("ksp:\n  type: bcgs\ndiscount_factor: 0.5\n")
    Path(".petscrc").write_text("-pc_type jacobi\n-ksp_type cgs\n")
    line = "-options_left -options_view -vec_type standard -sf_type basic -options_file_yaml o.yaml"
    result = cli(f"-model forest {line} -file_stats s.json")
    assert "PETSc Option Table" in result.stdout and "discount 0.5" in result.stdout and first_solver() == "bcgs+jacobi"
    assert "-pc_type" not in result.stdout


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        (
            "a.opts",
            "-pc_type asm\n-prefix_push sub_\n-ksp_type preonly\n-pc_type lu\n-prefix_pop\n-ksp_view",
            {"pc_type": "asm", "sub_ksp_type": "preonly", "sub_pc_type": "lu", "ksp_view": ""},
        ),
        ("a.opts", "alias -k -ksp_type\n-k bcgs\n", {"ksp_type": "bcgs"}),
        ("a.opts", "-a Ada's.txt\n-b C:\\new\\t.txt # it's\n", {"a": "Ada's.txt", "b": "C:\\new\\t.txt"}),
        ("a.opts", "-a \"x # y\" -b 'x y' --c='it'\"'\"'s' -d -1", {"a": "x # y", "b": "x y", "c": "it's", "d": "-1"}),
        ("a.yml", "pc:\n  type: ilu\n  factor_levels: 2\n", {"pc_type": "ilu", "pc_factor_levels": "2"}),
        ("a.txt", "---\nalpha: 0.5\n", {"alpha": "0.5"}),
    ],
)
def test_options_files_mean_what_they_mean_to_petsc(name, text, expected):
    Path(name).write_text(text)
    assert read_options_file(Path(name))[0] == expected


@pytest.mark.parametrize(("name", "text"), [("a.opts", "-prefix_pop"), ("a.yaml", "a: ["), ("a.opts", '-a "b c')])
def test_a_bad_options_file_is_named(name, text):
    Path(name).write_text(text)
    with pytest.raises(ipi.OptionError, match=name):
        read_options_file(Path(name))


def test_petscrc_and_yaml_are_the_weakest_sources(command, monkeypatch):
    Path(".petscrc").write_text("-discount_factor 0.5\n-ksp_type cgs\n-pc_type jacobi\n-modal_analysis\n")
    assert ipi.solve(gallery.forest()).history[0].solver == "cgs+jacobi"
    monkeypatch.setenv("PETSC_OPTIONS_YAML", "{ksp_type: bcgs, pc_type: sor}")
    assert "discount 0.5" in command("-model forest -pc_type ilu -file_stats s.json").stdout
    assert first_solver() == "bcgs+ilu"
    assert "discount 0.9" in command("-model forest -skip_petscrc").stdout


def test_launchers_that_tell_little():
    if "Open MPI" in cli("-version").stdout:
        hydra = {"PMI_PORT": "localhost:1", "PMI_ID": "0", "MPI_LOCALNRANKS": "2", "MPI_LOCALRANKID": "0"}
        assert "2 processes were started" in cli("-model forest", status=2, env=hydra).stderr
    shell = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    assert "unset SLURM_STEP_NUM_TASKS" in cli("-model forest", status=2, env=shell).stderr
    cli("-model forest", env=shell | {"SLURM_PTY_PORT": "1"})
    code = "import os, ipi_petsc.runtime.launcher as l; l.prefer_lone_start(); print(os.getenv('OMPI_MCA_btl'))"
    assert python(code, env={"PMIX_RANK": "0"}).stdout == "None\n"


def test_a_child_launcher_runs_after_petsc_has_started():
    launcher(2)
    code = f"import os, ipi_petsc; ipi_petsc.gallery.forest(); os.system('{MPIEXEC} -n 1 echo hi')"
    assert python(code).stdout == "hi\n"


def test_the_cache_notices_an_edit_to_an_inlined_kernel():
    shutil.copytree(ROOT / "ipi_petsc", "ipi_petsc", ignore=shutil.ignore_patterns("__pycache__"))
    head = "from ipi_petsc.kernels.compile import inlined, kernel\n"
    Path("ipi_petsc/kernels/outer.py").write_text(
        f"{head}from ipi_petsc.kernels.inner import inner\n@kernel\ndef outer():\n    return inner()\n"
    )
    for number in (1, 22):
        Path("ipi_petsc/kernels/inner.py").write_text(f"{head}@inlined\ndef inner():\n    return {number}\n")
        assert python("from ipi_petsc.kernels.outer import outer; print(outer())").stdout == f"{number}\n"
