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


def shelf(**keywords):
    """Three axes, the last computed, and actions with two."""
    return ipi.MDP.from_shocks(
        lambda s, a, w: (np.clip(s.x + a.push + w, 0, 7), s.y, s.z), {"w": ([-1, 0], [0.5, 0.5])},
        lambda s, a, w: s.z * np.abs(s.x - s.y) + np.abs(a.push) / 5 + (a.light == "on") * (s.x - 3), 0.9,
        state_space={"x": 8, "y": 8, "z": np.linspace(0, 1, 7)},
        action_space={"push": np.linspace(-2, 2, 21), "light": ["off", "on"]}, interpolate=True, **keywords,
    )  # fmt: skip


def test_each_axis_of_the_actions_has_a_panel_and_one_scale():
    solution = ipi.solve(shelf())
    panels = [axes for axes in solution.plot("p.png").axes if axes.get_title()]
    assert [axes.get_title() for axes in panels[3:6]] == [f"{name} at z = 0.5" for name in ("value", "push", "light")]
    pushes = [axes.collections[0] for axes in panels[1::3]]
    ranks = np.unique(solution.to_frame().push, return_inverse=True)[1]  # the few that are used get a colour each
    assert np.array_equal(pushes[1].get_array().reshape(8, 8).T.ravel(), ranks[3::7])
    assert len({mesh.get_clim() for mesh in pushes}) == 1 < len({mesh.get_array().max() for mesh in pushes})


def test_an_action_has_one_colour_in_all_slices():
    solution = ipi.solve(gallery.replacement(3, 7))
    meshes = [axes.collections[0] for axes in solution.plot("p.png").axes if axes.get_title().startswith("policy")]
    colours = np.concatenate([mesh.to_rgba(mesh.get_array().ravel()) for mesh in meshes])
    actions = solution.policy.reshape(7, 7, 7)[:, :, [0, 3, 6]].T.ravel()
    assert (
        len(set(zip(actions, map(tuple, colours), strict=True))) == len(set(actions)) == len(np.unique(colours, axis=0))
    )


def test_a_nearby_point_is_taken_and_rounded():
    solution = ipi.solve(shelf())
    figure = solution.plot("p.png", z=0.3, y=2)
    assert figure.axes[0].get_title() == "value at z = 0.3333, y = 2"
    assert np.array_equal(figure.axes[1].lines[0].get_ydata(), solution.to_frame().push[2 * 7 + 2 :: 56])
    with pytest.raises(ipi.OptionError, match=r"1\.2 is not a point"):
        solution.plot(z=1.2)


def test_the_users_own_axes():
    solution = ipi.solve(shelf(), horizon=3)
    for count, titles in ((1, ["push, light"]), (2, ["value", "push, light"]), (3, ["value", "push", "light"])):
        figure, panels = pyplot.subplots(1, count)
        assert solution.plot(ax=panels, stage=-1) is figure
        assert [axes.get_title() for axes in np.ravel(panels)] == [f"{name} at stage 2, z = 0.5" for name in titles]
    with pytest.raises(ipi.OptionError, match="ax must be 1 or 2 or 3 or 9"):
        solution.plot(ax=pyplot.subplots(1, 4)[1])
    pyplot.close("all")


def test_an_axis_called_stage_keeps_its_keyword():
    solution = ipi.solve(ipi.MDP([np.eye(6)], costs=np.arange(6), discount=0, state_space={"stage": 2, "x": 3}))
    assert solution.plot("p.png", stage=1).axes[0].lines[0].get_ydata().tolist() == [3, 4, 5]
