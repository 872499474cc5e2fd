import numpy as np
import pytest
from scipy.stats import binom

from ipi_petsc import gallery
from ipi_petsc.mdp import model_of
from reference import assert_close, dense_form

# From QuantEcon's policy iteration: four states' values, and the mean.
SIS_VALUES = {
    (1000, None): ([-100.23688425, 265.41139166, 82.785723095, -200.0], 269.01087618),
    (1000, 100): ([-100.23688425, 265.41139166, 82.785723105, -200.0], 269.01081232),
    (10_000, None): ([1055.9432158, 5659.182279, 3411.6972124, -200.0], 5585.0822723),
    (10_000, 100): ([1055.9432158, 5659.182279, 3411.5813387, -200.0], 5585.0498311),
}


@pytest.mark.slow
@pytest.mark.parametrize(("population", "window"), SIS_VALUES)
@pytest.mark.parametrize("solver", ["", "-ksp_type gmres"])
def test_sis_values_from_the_command_line(population, window, solver, command):
    command(f"-model sis -population {population} {f'-window {window}' * bool(window)} {solver} -file_cost v.txt")
    value, (expected, mean) = np.loadtxt("v.txt"), SIS_VALUES[population, window]
    assert_close([*value[[0, population // 2, -2, -1]], value.mean()], [*expected, mean])


def test_sis_with_other_parameters():
    mdp = gallery.sis(
        50,
        money_weight=2,
        quality_weight=3,
        health_weight=0.5,
        health_exponent=2,
        hygiene_risk=[0.3, 0.1],
        hygiene_money=[0, 4],
        hygiene_quality=[1, 0.5],
        distancing_contacts=[0.4, 0.2, 0],
        distancing_money=[0, 1, 7],
        distancing_quality=[1, 0.8, 0.2],
    )
    P, g = dense_form(mdp)
    chance = 1 - np.exp(-50 * 0.2 * 0.1 * (1 - 30 / 50))
    np.testing.assert_allclose(P[30, 3], binom.pmf(50 - np.arange(51), 30, chance), atol=1e-15)
    assert g[30, 3] == pytest.approx(2 * (4 + 1) - 3 * 0.5 * 0.8 + 0.5 * 20**2)
    assert (P[50, :, 50] == 1).all() and (P[:, 4:, 50] == 1).all()


@pytest.mark.parametrize("window", [2, 7, 10])
def test_a_window_has_that_many_outcomes(window):
    assert model_of(gallery.sis(300, window)).rows.longest == window
