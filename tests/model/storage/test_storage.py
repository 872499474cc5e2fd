"""Every kind of transitions that is not written out, against its own expansion."""

import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc.analysis import analyze, compare
from reference import METHODS, Exact, assert_close, dense_form
from unexpanded_models import FORMS, QUESTIONS, Plant, check_questions, check_storing, check_uses

VECTORISED = [form for form in FORMS if form != "computed scalars"]


@pytest.mark.parametrize("form", FORMS)
def test_every_question(form):
    for seed in range(3):
        check_questions(Plant(seed), form)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["kron", "computed monotone", "computed rows"])
def test_every_method(form):
    check_questions(Plant(3, discount=0.7), form, METHODS, ())


@pytest.mark.parametrize("form", FORMS)
def test_every_use(form):
    check_uses(Plant(4), form)
    check_storing(Plant(5), form)
    ours, theirs = analyze(Plant(4).build(form)), analyze(Plant(4).expansion())
    assert (ours.classification, ours.classes) == (theirs.classification, theirs.classes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "sizes"),
    [(form, (120, 12, 4)) for form in VECTORISED]
    + [("kron", (150, 70, 3)), ("computed monotone", (150, 70, 3)), ("computed monotone", (6000, 2, 8))],
)
def test_models_that_mix_slowly(form, sizes):
    methods = [{}, {"method": "pi"}, {"ksp_type": "bcgs", "pc_type": "ilu"}]
    check_questions(Plant(6, *sizes, discount=0.999), form, methods, QUESTIONS[:2])


@pytest.mark.parametrize("form", VECTORISED)
@pytest.mark.parametrize("discount", [0.5, 1 - 1e-7])
def test_each_state_keeps_its_own_accuracy(form, discount):
    """The shocks never change, and their costs differ by many orders of magnitude."""
    plant = Plant(7, 4, 3, 1, discount)
    plant.chain, plant.matrix, plain_costs = np.eye(3), np.eye(12), plant.costs
    plant.costs = lambda state, action: plain_costs(state, action) * np.array([1e-12, 1, 1e9])[state % 3]
    solution = ipi.solve(plant.build(form))
    assert solution.converged
    Exact(*dense_form(plant.expansion()), discount).check(solution)


@pytest.mark.parametrize("form", ["kron", "computed monotone", "computed rows"])
def test_an_infinite_terminal_value_counts_only_where_it_can_be_met(form):
    plant = Plant(8, 70, 16, 3, density=0.2)
    terminal = np.where(np.arange(70 * 16) // 16 > 30, np.inf, 0)
    ours, theirs = (
        ipi.solve(mdp, horizon=3, terminal_value=terminal) for mdp in (plant.build(form), plant.expansion())
    )
    assert np.isinf(ours.value).any() and np.isfinite(ours.value).any()
    np.testing.assert_allclose(ours.value, theirs.value, 1e-12)


@pytest.mark.slow
def test_compare_and_plot():
    mdp = Plant(9, 30).build("computed monotone")
    trials = compare(mdp, {"auto": {}, "gmres": {"ksp_type": "gmres"}}, repeats=1)
    assert [trial.outcome for trial in trials] == ["converged"] * 2
    pytest.importorskip("matplotlib")
    solution = ipi.solve(mdp)
    curves = [line.get_ydata() for line in solution.plot().axes[0].lines]
    assert_close(np.ravel(curves, "F"), solution.value)
