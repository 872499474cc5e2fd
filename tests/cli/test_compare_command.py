import csv
import json
from pathlib import Path

import pytest

import ipi_petsc as ipi
from commands import cli


@pytest.mark.slow
def test_a_grid_with_a_failing_setting(command):
    model = "-model sis -population 200"
    result = cli(
        f"compare {model} -method vi,ipi -ksp_type gmres,python -repeats 2 "
        "-output r.json -plot r.png -file_winner w.opts"
    )
    report = json.loads(Path("r.json").read_text())
    trials = report["trials"]
    assert {trial["name"] for trial in trials[:2]} == {"-method vi", "-method ipi -ksp_type gmres"}
    assert trials[0]["seconds"] <= trials[1]["seconds"] and len(trials[0]["times"]) == 2
    assert [trial["outcome"] for trial in trials] == ["converged", "converged", "error"]
    assert [line.split("  ")[0] for line in result.stdout.splitlines()[2:]] == [trial["name"] for trial in trials]
    assert report["petsc"] and report["cpu"] and Path("r.png").read_bytes().startswith(b"\x89PNG")
    command(f"{model} -options_file w.opts -file_stats s.json")
    assert json.loads(Path("s.json").read_text())["iterations"] == trials[0]["outer_iterations"]


@pytest.mark.slow
def test_presets_to_csv(command):
    command("compare -model tandem -capacity 20 -preset bcgs_ilu4,bcgs_ilu -repeats 1 -output r.csv")
    with open("r.csv") as stream:
        inner = {"levels" in row["setting"]: int(row["inner_iterations"]) for row in csv.DictReader(stream)}
    assert (
        inner[False] == ipi.solve(ipi.gallery.tandem(20), ksp_type="bcgs", pc_type="ilu").inner_iterations > inner[True]
    )


@pytest.mark.slow
def test_the_time_limit_holds_even_inside_a_factorisation():
    trials = ipi.analysis.compare(
        ipi.gallery.garnet(30_000, 2, discount=1 - 1e-7), {"lu": {"method": "pi"}, "vi": {"method": "vi"}}, time_limit=1
    )
    assert [(trial.name, trial.outcome, trial.seconds is None) for trial in trials] == [
        ("vi", "time_limit", False),
        ("lu", "time_limit", True),
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-ksp_type gmres,gmers", "'gmers'; the nearest is 'gmres'"),
        ("-pc_type ilu,ilo", "ilo"),
        ("-alpha 0.1,2", "alpha"),
    ],
)
def test_a_mistyped_value_is_refused_before_the_runs(command, options, message):
    result = command(f"compare -model forest {options}", 2)
    assert message in result.stderr and "converged" not in result.stderr
