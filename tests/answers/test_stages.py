from pathlib import Path

import pytest

import ipi_petsc as ipi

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
