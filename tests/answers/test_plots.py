import numpy as np
import pytest
from matplotlib import pyplot

import ipi_petsc as ipi
from ipi_petsc import gallery
from reference import hard_model, make


def test_plots_follow_the_axes():
    shop = ipi.solve(gallery.inventory(30))
    assert np.array_equal(shop.plot().axes[0].lines[0].get_ydata(), shop.value)
    maze = ipi.solve(mdp := gallery.grid(12))
    picture = maze.plot("maze.png").axes[0].collections[0].get_array().reshape(-1)
    assert np.array_equal(np.flatnonzero(picture.mask), mdp.state_space.look["walls"])
    assert np.array_equal(picture.compressed(), maze.value[~picture.mask])
    machine = ipi.solve(gallery.replacement(3, 7))
    titles = [axes.get_title() for axes in machine.plot().axes if axes.get_title().startswith("value")]
    assert titles == [f"value at wear_3 = {level}" for level in (0, 3, 6)]
    curve = machine.plot(wear_1=2, wear_3=1).axes[0].lines[0].get_ydata()
    assert np.array_equal(curve, machine.value.reshape(7, 7, 7)[2, :, 1])
    for at, message in (({"wear_4": 1}, "cannot fix 'wear_4'"), ({"wear_1": 9}, "9 is not a point")):
        with pytest.raises(ipi.OptionError, match=message):
            machine.plot(**at)
    pyplot.close("all")


def test_infinite_values_are_left_blank():
    solution = ipi.solve(make(*hard_model(0, 30, 3, "deterministic", "traps"), 1), target=[0])
    shown = solution.plot("p.svg").axes[0].lines[0].get_ydata()
    assert np.array_equal(np.isnan(shown), np.isinf(solution.value)) and np.isnan(shown).any()
