import pytest

import ipi_petsc as ipi
from commands import python
from ipi_petsc import gallery
from processes import PEAK
from reference import assert_close


@pytest.mark.slow
def test_importing_starts_nothing():
    python("""
import signal, sys
before = [signal.getsignal(number) for number in range(1, 32)]
sys.argv = None
import ipi_petsc as ipi
assert not {"petsc4py.PETSc", "mpi4py.MPI"} & set(sys.modules)
ipi.solve(ipi.gallery.forest())
assert before == [signal.getsignal(number) for number in range(1, 32)]
""")


@pytest.mark.slow
def test_inside_a_program_that_started_petsc():
    result = python(
        """
import petsc4py
petsc4py.init(["host", "-ksp_type", "cg", "-pc_type", "icc"])
from petsc4py import PETSc
import ipi_petsc as ipi
before = PETSc.Options().getAll()
print(ipi.solve(ipi.gallery.sis(50), alpha=0.1, restart=5).history[0].solver)
assert PETSc.Options().getAll() == before
""",
        env={"PETSC_OPTIONS": "-ksp_converged_reason"},
    )
    assert "\ngmres\n" in result.stdout and "converged due to" in result.stdout and not result.stderr


def test_a_solve_inside_a_callback():
    inner = []
    outer = ipi.solve(
        gallery.sis(30), restart=2, callback=lambda step: inner.append(ipi.solve(gallery.forest(), ksp_type="bcgs"))
    )
    assert outer.inner_iterations == ipi.solve(gallery.sis(30), restart=2).inner_iterations
    assert_close(inner[-1].value, [26.244, 29.484, 33.484])


@pytest.mark.slow
def test_a_thousand_solves_leak_nothing():
    result = python(
        PEAK
        + """
import ipi_petsc as ipi
from petsc4py import PETSc
mdp = ipi.gallery.grid(20, discount=0.96)
settings = [{}, {"pc_type": "ilu", "reorder": True, "restart": 9}, {"method": "pi"},
            {"pc_type": "shift", "alpha": 1e-3}, {"batch_size": 4, "alpha": 1e-3},
            {"ksp_type": "nonsense"}, {"ksp_type": "sd", "max_iter": 1, "max_inner_iter": 5}]
before = PETSc.Options().getAll()
for count in range(1200):
    if count == 200:
        settled = peak()
    try:
        ipi.solve(mdp, atol=1.0e-1, **settings[count % len(settings)])
    except ipi.OptionError:
        pass
assert PETSc.Options().getAll() == before
print(peak() - settled)
"""
    )
    assert int(result.stdout) < 1500  # KiB; one vector lost in each solve would be 3,200
