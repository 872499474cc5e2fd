"""Any KSP and any option: obeyed, or refused with the cause."""

import json
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import ipi_petsc as ipi
import reference
from commands import cli
from ipi_petsc import gallery
from ipi_petsc.mdp import model_of
from ipi_petsc.runtime.petsc import petsc
from ipi_petsc.runtime.stopping import StopRequest
from ipi_petsc.solver.linear.inner import InnerSolver
from ipi_petsc.solver.linear.workspace import Workspace
from reference import assert_close

KSP_TYPES = sorted({getattr(petsc().KSP.Type, name) for name in dir(petsc().KSP.Type) if name.isupper()})


# Those for any square matrix, which therefore have no excuse.
GENERAL = """bcgs bcgsl bicg cgls cgne cgs dgmres fbcgs fbcgsr fgmres gcr gmres ibcgs lcd lgmres pgmres pipebcgs
pipefgmres pipegcr qmrcgs richardson tcqmr tfqmr""".split()  # noqa: SIM905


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
        workspace.system.assemble(model.pairs.listed().first_pairs())
        with closing(InnerSolver(workspace, ksp_type, "jacobi")) as inner:
            first, second = (inner.solve(np.cos(np.arange(61)), 1, 1e-9, 4).correction.copy() for _ in range(2))
    assert np.array_equal(first, second)


def test_a_breakdown_keeps_the_last_good_iterate():
    mdp = gallery.grid(12, slip=0, discount=0.9)
    solution = ipi.solve(mdp, ksp_type="tfqmr", alpha=1e-6)
    assert_close(solution.value, reference.optimal_value(*reference.dense_form(mdp), 0.9))
    statuses = {record.inner_status for record in solution.history}
    assert "breakdown" in statuses and "nan" not in statuses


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


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_kept_preconditioner_keeps_its_matrix(ranks):
    line = "-model pendulum -points 41 -ksp_type gmres -pc_type bjacobi -sub_pc_type sor -file_stats s.json"
    cli(f"{line} -reuse_pc -discount_factor 0.99", ranks=ranks)
    assert {step["inner_status"] for step in json.loads(Path("s.json").read_text())["history"]} == {"converged"}
