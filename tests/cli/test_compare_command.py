import csv
import json
import re
from pathlib import Path

import pytest

import ipi_petsc as ipi
from commands import cli, stats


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
        ("-ksp_type gmres -ksp_pc_side left,lefft", " for -ksp_pc_side"),
        ("-ksp_pc_side left,lefft", " for -ksp_pc_side"),
        ("-method pi -pc_factor_shift_type none,nonzerro", " for -pc_factor_shift_type"),
        ("-plot p.png -plot_kind race", "convergence, work, profile, scaling"),
        ("-plot p.png -plot_kind scaling", "several values"),
    ],
)
def test_a_mistyped_value_is_refused_before_the_runs(command, options, message):
    result = command(f"compare -model forest {options}", 2)
    assert message in result.stderr and "converged" not in result.stderr


MINE = """
import ctypes
class Fine:
    def apply(self, pc, x, y): x.copy(y)
class Faulty:
    def apply(self, pc, x, y): 1 / 0
class Crashing:
    def apply(self, pc, x, y): ctypes.string_at(0)
class Hanging:
    def apply(self, pc, x, y):
        while True: pass
def halving(step, residual): return 0.5 ** (step + 1)
"""


@pytest.mark.slow
def test_the_users_pieces_cannot_take_the_other_settings_with_them(command):
    Path("mine.py").write_text(MINE)
    classes = ",".join(f"mine.{name}" for name in ("Crashing", "Hanging", "Faulty", "Absent", "Fine"))
    options = f"-pc_type python -pc_python_type {classes} -alpha mine.py:halving -time_limit 0.2"
    command(f"compare -model forest {options} -output r.json")
    trials = {re.search(r"mine\.([A-Z]\w+)", trial["name"])[1]: trial for trial in stats("r.json")["trials"]}
    assert {name: trial["outcome"] for name, trial in trials.items()} == {
        "Fine": "converged", "Faulty": "error", "Absent": "error", "Crashing": "crashed", "Hanging": "time_limit"
    }  # fmt: skip
    assert "mine.py, line 6: ZeroDivisionError" in trials["Faulty"]["message"]


@pytest.mark.slow
def test_several_models_and_files_and_every_record_runs_again(command):
    ipi.gallery.grid(6).save("a.csv")
    ipi.gallery.garnet(30).save("b.npz")
    Path("o.opts").write_text("-pc_type jacobi\n-atol 1e-6")
    models = "-model sis,tandem -population 20,40 -capacity 5 -transitions a.csv,b.npz -discount 0.9"
    plots = "-plot p.svg -plot_kind convergence,work,profile,scaling"
    command(f"compare {models} -options_file o.opts -ksp_type gmres,richardson -repeats 1 -output r.json {plots}")
    Path("o.opts").unlink()
    report = stats("r.json")
    assert [trial["states"] for trial in report["trials"][::2]] == [21, 41, 25, 36, 30]
    assert len(list(Path().glob("p-*.svg"))) == 4
    for trial in report["trials"]:
        command(" ".join(trial["arguments"]) + " -file_stats s.json")
        assert [stats()[name] for name in ("matvecs", "residual")] == [trial["matvecs"], trial["residual"]]
    command(" ".join(report["arguments"]) + " -output again.json")
    work = [sorted((t["model"], t["matvecs"]) for t in stats(name)["trials"]) for name in ("r.json", "again.json")]
    assert work[0] == work[1]


@pytest.mark.slow
def test_each_distinct_setting_runs_once(command):
    options = "-pc_type none,ilu -pc_factor_levels 0,1 -ksp_type chebyshev -ksp_chebyshev_eigenvalues 0.1,1.9"
    result = command(f"compare -model forest {options} -repeats 1 -output r.json -log_view")
    names = sorted(trial["name"].partition(" -ksp_type")[0] for trial in stats("r.json")["trials"])
    assert names == ["-pc_type ilu -pc_factor_levels 0", "-pc_type ilu -pc_factor_levels 1", "-pc_type none"]
    assert len(re.findall("^KSPSolve", result.stderr, re.MULTILINE)) == 3 and "not used" not in result.stderr


@pytest.mark.slow
def test_a_log_view_with_a_value_is_left_to_petsc():
    result = cli("compare -model forest -method vi,pi -repeats 1 -log_view :log.txt")
    assert result.stdout.count("converged") == 2 and "logs none of compare's solves" in result.stderr
    assert "Performance Summary" in Path("log.txt").read_text()
