import importlib.util

import pytest

import ipi_petsc as ipi
from ipi_petsc import gallery
from ipi_petsc.mdp import model_of
from reference import assert_close


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["sis", "dense", "garnet", "pendulum", "grid", "tandem"])
def test_defaults_equal_the_benchmark_workloads(name, samples):
    spec = importlib.util.spec_from_file_location("workloads", samples.parent / "workloads.py")
    workloads = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(workloads)
    P, g = getattr(workloads, name)()
    mdp = gallery.sis(10_000, 100) if name == "sis" else gallery.MODELS[name]()
    pairs = model_of(mdp).own_pairs()
    assert abs(pairs.matrix(mdp.n_states) - P).max() < 1e-13
    assert_close(pairs.payoffs, g.ravel(), 1e-15)
    assert f"{name}-{mdp.discount}" in workloads.SUITE


def test_forest_has_the_toolboxs_values():
    assert_close(ipi.solve(gallery.forest()).value, [26.244, 29.484, 33.484])
