"""The counts of a solve, against PETSc's own log and against what the methods must do."""

import re

import pytest

import ipi_petsc as ipi
from commands import cli, stats
from ipi_petsc import gallery


def counts_by_stage(log):
    stages = re.findall(r"--- Event Stage \d+: (\w+)(.*?)(?=--- Event Stage|\n-{50})", log, re.DOTALL)
    return {
        name: {event: int(n) for event, n in re.findall(r"^(\w+) +(\d+) ", text, re.M)}
        for name, text in reversed(stages)
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "ranks"),
    [("-ksp_type gmres -sweeps 2", 1), ("-ksp_type bicg -pc_type jacobi", 1), ("-ksp_type bcgs", 2)],
)
def test_the_counts_agree_with_log_view(options, ranks):
    model = "-model pendulum -points 101 -discount_factor 0.9"
    stages = counts_by_stage(cli(f"{model} {options} -quiet -log_view -file_stats s.json", ranks=ranks).stdout)
    solving, found = stages["Solving"], stats()
    assert {"Building", "Proving"} <= stages.keys() and solving["MDPForcingTest"] > 0
    assert found["matvecs"] == solving["MatMult"] + solving.get("MatMultTranspose", 0)
    assert (found["sweeps"], found["iterations"]) == (solving.get("MDPSweep", 0), solving["KSPSolve"])


@pytest.mark.parametrize("settings", [{"method": "auto"}, {"ksp_type": "gmres"}, {"method": "opi"}, {"method": "vi"}])
def test_the_steps_and_the_phases_add_up(settings):
    solution = ipi.solve(gallery.tandem(40, discount=0.95), **settings)
    assert sum(step.matvecs for step in solution.history) == solution.matvecs
    assert sum(solution.timings.values()) == pytest.approx(solution.seconds) and solution.timings["greedy"] > 0
    expected = {"opi": solution.inner_iterations, "vi": 0}.get(solution.method)
    assert solution.matvecs == expected or (expected is None and solution.matvecs >= solution.inner_iterations)


def test_the_forcing_test_seldom_costs_a_product():
    solution = ipi.solve(gallery.tandem(80), ksp_type="gmres", atol=1e-6)
    assert solution.inner_iterations < solution.matvecs < 1.3 * solution.inner_iterations
