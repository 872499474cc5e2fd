import inspect

import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc import gallery
from reference import make, random_model


def test_keywords_are_in_the_signatures_and_presets_yield_to_them():
    for function in (ipi.solve, ipi.load, ipi.evaluate_policy):
        for parameter in inspect.signature(function).parameters.values():
            assert parameter.kind is not parameter.VAR_KEYWORD and parameter.annotation is not parameter.empty
    mdp = ipi.gallery.forest(9)
    for keywords, solver, alpha in (
        ({"preset": "gmres_shift"}, "gmres+shift", 0.01),
        ({"preset": "bcgs_ilu4", "alpha": 0.5}, "bcgs+ilu", 0.5),
        ({"preset": "gmres", "method": "vi"}, "vi", None),
        ({"preset": "exact_pi", "ksp_type": "gmres"}, "gmres", 0.1),
    ):
        first = ipi.solve(mdp, **keywords).history[0]
        assert (first.solver, first.alpha) == (solver, alpha)
    with pytest.raises(ipi.OptionError, match="unknown preset"):
        ipi.solve(mdp, preset="best")


def test_petsc_options_from_the_environment_yield_to_keywords(monkeypatch):
    monkeypatch.setenv("PETSC_OPTIONS", "-ksp_type bcgs")
    runs = [ipi.solve(gallery.forest(), **keywords) for keywords in ({}, {"ksp_type": "gmres"}, {"opi_steps": 9})]
    assert [run.history[0].solver for run in runs] == ["bcgs", "gmres", "opi"]


def test_keywords_select_the_method():
    mdp = make(*random_model(5))
    assert ipi.solve(mdp).method == "auto"
    for settings in ({"alpha": 0.1}, {"pc_type": "none"}, {"petsc_options": {"ksp_type": "gmres"}}):
        solution = ipi.solve(mdp, **settings)
        assert (solution.method, solution.history[0].solver, solution.history[0].alpha) == ("ipi", "gmres", 0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "newton"}, "method must be one of"),
        ({"alpha": 1}, "alpha must be"),
        ({"atol": float("nan")}, "atol must be"),
        ({"max_iter": 2.5}, "max_iter must be"),
        ({"ksp_typ": "gmres"}, "nearest is 'ksp_type'"),
        ({"ksp_type": "gmrs"}, "nearest is 'gmres'"),
        ({"pc_type": "iluu"}, "nearest is 'ilu'"),
        ({"ksp_type": "pipelcg"}, "symmetric"),
        ({"ksp_type": "sd", "pc_type": "sor"}, "PETSc refuses ksp_type sd with pc_type sor"),
        ({"restart": 5, "method": "vi"}, "restart belongs to method ipi"),
        ({"nu": 2, "ksp_type": "gmres"}, "nu belongs to ksp_type richardson"),
        ({"method": "ipi", "petsc_options": {"ksp_gmres_restart": "many"}}, "PETSc refuses.*many"),
        ({"initial_value": [1, 2]}, r"shape \(2,\), but the model has 12"),
        ({"initial_value": np.nan}, "not finite"),
    ],
)
def test_bad_options(settings, message):
    with pytest.raises(ipi.OptionError, match=message):
        ipi.solve(make(*random_model(6)), **settings)
