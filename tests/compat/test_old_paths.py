"""Programs and pickles of earlier releases."""

import functools
import importlib
import lzma
import pickle
import sys

import numpy as np
import pytest

import ipi_petsc as ipi
from commands import ROOT
from reference import assert_close


def test_public_names_are_imported_from_where_they_were():
    from ipi_petsc.formats.load import load
    from ipi_petsc.model.mdp import MDP
    from ipi_petsc.solver.solution import Progress, Solution
    from ipi_petsc.solver.solve import solve

    assert (load, MDP, Progress, Solution, solve) == (ipi.load, ipi.MDP, ipi.Progress, ipi.Solution, ipi.solve)


def test_members_that_the_manual_never_listed_work_but_are_not_shown():
    mdp = ipi.gallery.forest()
    solution = ipi.solve(mdp)
    assert mdp.own_pairs().payoffs.tolist() == (-mdp.rows.costs).tolist() == mdp.to_pairs()[3].tolist()
    assert (mdp.spec.n_states, mdp.team.size, mdp.signed(np.ones(1))[0]) == (3, 1, -1)
    assert list(solution.columns()) == ["state", "age", "action", "value"]
    assert list(solution.runner_up_columns()) == ["runner_up", "loss"]
    assert "payoff" in ipi.simulate(mdp, solution, start=0, steps=1).columns()
    assert not {"own_pairs", "rows", "spec", "team", "columns"} & {*dir(mdp), *dir(solution)}
    with pytest.raises(AttributeError, match="no attribute 'states'"):
        _ = mdp.states


def test_pickles_of_the_second_release_open():
    """A model with a row for each pair and an end, one with shared rows, and the solution of each."""
    for mdp, solution in pickle.loads((ROOT / "tests/data/models-v2.pickle").read_bytes()):
        assert_close(ipi.solve(mdp).value, solution.value)
        assert ipi.solve(mdp, initial_value=solution).iterations == 0
        assert ipi.evaluate_policy(mdp, solution.policy[: mdp.n_states - len(mdp.state_sets)]).converged
        assert solution.history[0].solver and len(solution.to_frame(runner_up=True, mdp=mdp)) == mdp.n_states
        solution.save("again.npz")
        assert_close(ipi.load_solution("again.npz").value, solution.value, 0)


def test_every_module_of_the_fifth_release_can_be_imported():
    for name in (ROOT / "tests/data/modules-v5.txt").read_text().split():
        assert importlib.import_module(name) is functools.reduce(getattr, name.split(".")[1:], ipi)
    from ipi_petsc.model.arrays import PairArrays
    from ipi_petsc.model.factors import KroneckerProduct, kron
    from ipi_petsc.model.space import StateSpace

    mdp = ipi.gallery.forest()
    assert (kron, KroneckerProduct) == (ipi.kron, type(ipi.kron(2)))
    assert (StateSpace, PairArrays) == (type(mdp.state_space), type(mdp.to_pairs()))


PYTHON_OF_PICKLES, PICKLES = pickle.loads(lzma.decompress((ROOT / "tests/data/models-v5.pickle.xz").read_bytes()))


@pytest.mark.filterwarnings("ignore:the policy keeps going beyond")
@pytest.mark.parametrize("name", PICKLES)
def test_pickles_of_the_fifth_release_open(name):
    if b"cloudpickle" in PICKLES[name][0] and sys.version_info[:2] != PYTHON_OF_PICKLES:
        pytest.skip("it holds the byte code of another Python")
    mdp, solution = map(pickle.loads, PICKLES[name])
    for copy in (mdp, pickle.loads(pickle.dumps(mdp))):
        assert_close(ipi.solve(copy).value, solution.value, 1e-7)
        assert_close(ipi.evaluate_policy(copy, solution.policy).value, solution.value, 1e-7)
    listed = ipi.MDP.from_pairs(**mdp.to_pairs())
    payoffs = np.arange(mdp.n_states) * (np.arange(mdp.n_states) != mdp.state_sets.get("ended", -1))
    assert_close(ipi.solve(mdp.with_costs(payoffs)).value, ipi.solve(listed.with_costs(payoffs)).value, 1e-7)
