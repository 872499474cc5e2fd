import pytest

from ipi_petsc.cli.grid import Grid
from ipi_petsc.runtime.option_sources import split_options


def points(line):
    return [point.arguments.left for point in Grid(split_options(line.split(), ""), set(), []).points]


def test_a_preset_among_several_keeps_its_method():
    exact, inexact = points("-model forest -preset exact_pi,gmres -alpha 0.01")
    assert exact == {"model": "forest", "method": "pi"} and inexact["alpha"] == "0.01"


@pytest.mark.parametrize(("text", "values"), [("1,2", ["1", "2"]), ("[1,2]", ["1,2"]), ("[1,2],[3,4]", ["1,2", "3,4"])])
def test_square_brackets_keep_a_list_together(text, values):
    assert [point["pc_gamg_threshold"] for point in points(f"-model forest -pc_gamg_threshold {text}")] == values


def test_files_are_paired_with_their_payoffs_or_else_are_one_model(tmp_path):
    for name in "PQgh":
        (tmp_path / name).touch()
    assert points("-transitions P,Q -costs g,h") == [{"transitions": P, "costs": g} for P, g in ("Pg", "Qh")]
    assert points("-transitions P,Q -costs g") == [{"transitions": "P,Q", "costs": "g"}]
