import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import ipi_petsc as ipi
from ipi_petsc.runtime.petsc import petsc
from reference import assert_close


def by_petsc(path, kind):
    return getattr(petsc(), kind)().load(petsc().Viewer().createBinary(path, "r"))


READERS = {
    "mtx": (scipy.io.mmread, scipy.io.mmread),
    "npz": (sp.load_npz, lambda path: np.load(path)["b"]),
    "npy": (np.load, np.load),
    "mat": (lambda path: scipy.io.loadmat(path)["A"], lambda path: scipy.io.loadmat(path)["b"]),
    "bin": (
        lambda path: by_petsc(path, "Mat").convert("dense").getDenseArray().copy(),
        lambda path: by_petsc(path, "Vec").array.copy(),
    ),
}


@pytest.mark.parametrize("kind", READERS)
def test_other_tools_read_the_system_and_find_the_value(kind, command):
    exports = f"-export_system A.{kind} -export_rhs b.{kind} -export_optimal_transition_probabilities P.mtx"
    assert "warning" not in command(f"-model tandem -capacity 8 -discount 0.9 {exports}").stderr
    A, b = sp.coo_array(READERS[kind][0](f"A.{kind}")).toarray(), READERS[kind][1](f"b.{kind}").ravel()
    assert_close(np.linalg.solve(A, b), ipi.solve(ipi.gallery.tandem(8, discount=0.9)).value)
    assert_close(np.eye(64) - 0.9 * scipy.io.mmread("P.mtx").toarray(), A, 1e-15)


@pytest.mark.parametrize(
    "facts",
    [
        {"rewards": [[1, 2], [3, 4]], "discount": [0.5, 0.9]},
        {"costs": [[1, 2], [3, 4]], "continuous_time": True, "discount_rate": 0.5},
    ],
)
def test_the_system_of_any_kind_of_model_has_the_policys_value(facts):
    mdp = ipi.MDP([[0.5, 0.5], [0.1, 0.9], [1, 0], [0.3, 0.7]], **facts)
    A, b = ipi.policy_system(mdp, [1, 0])
    assert_close(np.linalg.solve(A.toarray(), b), ipi.evaluate_policy(mdp, [1, 0]).value)


def test_a_format_that_cannot_be_written_is_refused_before_the_solve(command):
    assert "cannot export to A.h5" in command("-model forest -export_system A.h5", 2).stderr


def test_the_chain_is_written_as_text_under_the_name_of_another_format(command):
    with pytest.warns(ipi.InputWarning, match="writes plain text") as caught:
        command("-model forest -export_optimal_stage_costs g.json -export_optimal_transition_probabilities P.h5")
    assert len(caught) == 2
    assert np.loadtxt("g.json").tolist() == [0, 0, 4]
    assert np.loadtxt("P.h5", delimiter=",")[0].tolist() == [3, 3, 6]
