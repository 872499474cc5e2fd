import pytest

from ipi_petsc import gallery
from ipi_petsc.analysis import analyze

pytestmark = pytest.mark.filterwarnings("ignore::ipi_petsc.ConvergenceWarning")


def test_sparse_routines_agree_with_the_whole_spectrum():
    mdp = gallery.garnet(300, 2, 4, discount=0.7)
    whole, sparse = analyze(mdp), analyze(mdp, dense_limit=100)
    for name in ("second_eigenvalue", "smallest_eigenvalue_of_h", "mr_discount_limit"):
        assert getattr(sparse, name) == pytest.approx(getattr(whole, name), rel=1e-4)
    for solver in ("mr", "sd", "gmres"):
        assert sparse.contraction[solver] == pytest.approx(whole.contraction[solver], rel=1e-4)
    assert sparse.nu_interval is None and "at most 100 states" in str(sparse)
