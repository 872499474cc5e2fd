from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ipi_petsc as ipi
from staged_models import life_cycle, reservoir

SHOP = ipi.gallery.inventory(30)


@pytest.mark.parametrize(("stage", "left"), [(0, 6), (4, 2), (-1, 1)])
def test_a_stage_is_the_solve_of_those_that_are_left(stage, left, command):
    whole, rest = ipi.solve(SHOP, horizon=6), ipi.solve(SHOP, horizon=left)
    assert whole.to_frame(runner_up=True, stage=stage).equals(rest.to_frame(runner_up=True))
    assert whole.labelled_policy(stage) == rest.labelled_policy()
    assert (whole.plot("p.png", stage=stage).axes[1].lines[0].get_ydata() == rest.policy).all()
    ipi.write_policy("rest.csv", rest)
    ipi.write_policy("stage.csv", whole, stage=stage)
    command(f"-model inventory -capacity 30 -horizon 6 -stage {stage} -file_policy command.csv")
    assert Path("rest.csv").read_text() == Path("stage.csv").read_text() == Path("command.csv").read_text()


def test_a_solve_that_was_stopped_has_its_last_stages():
    with pytest.warns(ipi.ConvergenceWarning):
        stopped = ipi.solve(SHOP, horizon=6, callback=lambda step: step.iteration == 1)
    assert stopped.to_frame(stage=4).equals(ipi.solve(SHOP, horizon=2).to_frame())
    with pytest.raises(ipi.OptionError, match="only its last 2 stages"):
        stopped.to_frame(stage=3)


def test_a_stage_that_is_not_there(command):
    for keywords, message in (
        ({}, "needs a solve with a horizon"),
        ({"horizon": 2}, "below the horizon of 2, not 2"),
        ({"horizon": 3, "keep_stages": False}, "keep_stages=True"),
    ):
        with pytest.raises(ipi.OptionError, match=message):
            ipi.solve(SHOP, **keywords).to_frame(stage=2)
    assert "needs a solve with a horizon" in command("-model forest -stage 1", 2).stderr


def test_all_stages_in_one_table():
    life = life_cycle(ages=3, levels=5)
    for solution, first_columns in (
        (ipi.solve(life), ["stage", "age"]),
        (ipi.solve(life.stage(0), horizon=3), ["stage"]),
    ):
        frame = solution.to_frame(True, life if solution.stages else life.stage(0), stage="all")
        assert list(frame)[: len(first_columns) + 1] == [*first_columns, "retired"]
        for stage in range(3):
            one = solution.to_frame(True, life if solution.stages else life.stage(0), stage=stage)
            assert frame[frame.stage == stage].drop(columns=first_columns).equals(one)
    q = np.sort(ipi.q_values(life.stage(1), ipi.solve(life).stage_values[2]), axis=1)
    losses = ipi.solve(life).to_frame(True, stage=1).loss.to_numpy()
    assert losses == pytest.approx(np.where(np.isinf(q[:, -2]), np.nan, q[:, -1] - q[:, -2]), nan_ok=True)


def test_the_stage_is_an_axis_of_the_figure():
    solution = ipi.solve(life_cycle(ages=12, levels=30))
    panel = solution.plot("life.png").axes[0]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("age", "wealth") and "retired = False" in panel.get_title()
    curves = solution.plot("life.png", age=4, retired=False).axes[0].lines
    assert np.array_equal([curve.get_ydata() for curve in curves], solution.stage_values[4, :90].reshape(3, 30))
    assert solution.plot("life.png", stage=-1).axes[0].get_title().startswith("value at stage 11 (age=11)")


def test_a_model_with_stages_in_a_command(command):
    Path("mine.py").write_text("from staged_models import reservoir\ndef dam(): return reservoir(levels=30)\n")
    output = command(
        "-model mine.py:dam -stage all -runner_up -file_policy policy.csv -plot dam.png -file_solution s.npz "
        "-file_distribution path.csv -file_simulation runs.csv -start 0 -steps 24 -file_stationary shares.csv"
    ).stdout
    solution = ipi.solve(reservoir(levels=30))
    assert "12 stages by month that repeat" in output
    assert pd.read_csv("policy.csv").value.to_numpy() == pytest.approx(solution.stage_values.ravel())
    path = ipi.distribution(reservoir(levels=30), solution, start=0, steps=24)
    assert pd.read_csv("path.csv").level.to_numpy() == pytest.approx(path.to_frame().level.to_numpy())
    assert pd.read_csv("runs.csv").month.tolist() == [*range(12)] * 2
    shares = pd.read_csv("shares.csv").pivot(index="month", columns="level", values="probability")
    assert shares.to_numpy() == pytest.approx(ipi.stationary_distribution(reservoir(levels=30), solution))
    life_cycle(ages=3, levels=5).save("life.npz")
    command("-transitions life.npz -stage 2 -terminal_value 1 -file_cost value.txt")
    assert np.loadtxt("value.txt") == pytest.approx(ipi.solve(ipi.load("life.npz"), terminal_value=1).stage_values[2])
    assert "below the horizon of 3" in command("-transitions life.npz -stage 3", 2).stderr
    assert "no long run" in command("-transitions life.npz -file_stationary shares.csv", 2).stderr


def seasons():
    def cost(s, order, _):
        return np.where(s.x + order <= 3, order * np.where(s.season == "winter", 3, 1) + 5 * (s.x + order == 0), np.inf)

    axes = {"state_space": {"x": 4}, "action_space": {"order": 4}, "stages": {"season": ["summer", "autumn", "winter"]}}
    return ipi.MDP.from_shocks(lambda s, order, _: np.maximum(s.x + order - 1, 0), {}, cost, **axes)


def test_a_stage_goes_by_its_name():
    solution = ipi.solve(seasons())
    assert solution.to_frame(stage="winter").value.tolist() == [3, 0, 0, 0]
    assert seasons().stage("winter").to_pairs()[3][:4].tolist() == [5, 3, 6, 9]
    assert "winter" in solution.plot("p.png", stage="winter").axes[0].get_title()
    with pytest.raises(ipi.OptionError, match=r"no stage has season='spring': they are \['summer'"):
        solution.to_frame(stage="spring")


def test_the_table_of_all_stages_is_a_policy():
    mdp = seasons()
    table = ipi.solve(mdp).to_frame(stage="all")
    for given in (
        table,
        table.iloc[::-1],
        table.drop(columns="stage"),
        table[["season", "x", "order"]].reset_index(drop=True),
    ):
        assert ipi.evaluate_policy(mdp, given).value.tolist() == [3, 2, 1, 0]
    edited = table[["season", "x"]].assign(order=np.where(table.season == "summer", 1 * (table.x == 0), 0))
    assert ipi.evaluate_policy(mdp, edited).value.tolist() == [11, 10, 5, 0]
    with pytest.raises(ipi.OptionError, match="no rows with season='autumn'"):
        ipi.evaluate_policy(mdp, edited[edited.season != "autumn"])
    solution = ipi.solve(SHOP, horizon=4)
    assert ipi.evaluate_policy(SHOP, solution.to_frame(stage="all"), horizon=4).value == pytest.approx(solution.value)


def test_a_mean_of_a_number_for_each_state():
    cohort = ipi.MDP([[[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]], [0, 0, 0], state_labels=["well", "ill", "dead"])
    path = ipi.distribution(cohort, 0, start="well", steps=2)
    quality = {"dead": 0, "ill": 0.5, "well": 1}
    for given in (quality, pd.Series(quality), [1, 0.5, 0]):
        assert path.mean(given).tolist() == [1, 0.75, 0.5]
    assert path.mean([0, 0, np.inf]).tolist() == [0, 0, np.inf]
    with pytest.raises(ipi.OptionError, match=r"shape \(2,\), but the model has 3 states"):
        path.mean([1, 2])


def test_a_simulation_goes_through_all_stages_by_default():
    runs = ipi.simulate(seasons(), ipi.solve(seasons()), start=0).to_frame()
    assert runs.season.tolist() == ["summer", "autumn", "winter"] and runs.payoff.sum() == 3
    with pytest.raises(ipi.OptionError, match="steps must be a whole number"):
        ipi.simulate(SHOP, 0, start=0)
