"""Run by solver/criteria/test_alone.py under mpiexec: the ways in which auto keeps up with one process."""

import sys
import warnings

import numpy as np
import pytest
from mpi4py import MPI

import ipi_petsc as ipi
from families import engine, shop_by_pairs, shuffled
from ipi_petsc import gallery
from ipi_petsc.solver.methods.auto import coarse_start
from ipi_petsc.solver.outer.iterate import Iterate
from reference import assert_close, optimal_value_by_lu

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF


def notes(solution):
    return "; ".join(step.note for step in solution.history)


def a_cheap_policy_is_eliminated_at_the_root():
    for mdp in (engine(3000, 0.9999), gallery.sis(1000)):
        solution = ipi.solve(mdp)
        assert {step.solver for step in solution.history} == {"exact"}
        assert_close(solution.value, optimal_value_by_lu(mdp))
    assert "exact" not in {step.solver for step in ipi.solve(gallery.garnet(30_000)).history}


def stairs(comm):
    """Each state leads to a few just below it."""

    def transitions(state, action):
        return [0.5, 0.25, 0.25], [max(state - 1 - action, 0), max(state - 5, 0), state]

    return ipi.MDP.from_function(2000, 3, transitions, lambda s, a: (s * (a + 2)) % 7, 0.999, comm=comm)


def components_are_left_to_the_root():
    mdp, lone = stairs(WORLD), stairs(SELF)
    assert_close(ipi.solve(mdp).value, optimal_value_by_lu(lone))
    for question in ({}, {"target": [0, 7]}, {"criterion": "max_reach", "target": [9]}, {"criterion": "average"}):
        together, alone = ipi.solve(mdp, **question), ipi.solve(lone, **question)
        assert "alone: it has many components" in notes(together) and together.error_bound == alone.error_bound
        assert np.array_equal(together.value, alone.value) and np.array_equal(together.policy, alone.policy)
    assert np.array_equal(together.gain, alone.gain)
    own = ipi.solve(mdp, gather=False)
    assert own.states == mdp.owned_states and ipi.solve(mdp, initial_value=own.value).iterations == 0
    assert "alone" not in notes(ipi.solve(mdp, callback=lambda _: None))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert ipi.solve(mdp, time_limit=1e-9).status == "time_limit"
    with pytest.raises(ipi.ModelError, match="no state has a finite total"):
        ipi.solve(mdp.with_costs(np.ones((2000, 3))).with_discount(1))


def so_is_a_model_whose_moves_the_ranks_cut():
    mdp = shuffled(gallery.tandem(110, comm=SELF))
    solution = ipi.solve(mdp)
    assert "alone: too many moves cross" in notes(solution)
    assert_close(solution.value, optimal_value_by_lu(mdp))


def a_coarse_start_is_shared():
    coarse_start._FEWEST_STATES, coarse_start._SLOW_CROSSING = 1000, 10
    mdp = gallery.tandem(70, discount=0.9999)
    solution = ipi.solve(mdp)
    assert "coarse start" in notes(solution) and "alone" not in notes(solution)
    assert_close(solution.value, optimal_value_by_lu(mdp))


def repeated_rows_are_shared_on_all_ranks_or_on_none():
    shared, use = [], Iterate.use
    Iterate.use = lambda *given: shared.append(1) or use(*given)
    lone = shop_by_pairs(3000, comm=SELF)
    assert_close(ipi.solve(shop_by_pairs(3000)).value, optimal_value_by_lu(lone))
    assert len(shared) == 1
    pairs = dict(lone.to_pairs())
    pairs["P"] = pairs["P"].copy()
    pairs["P"].data[-120_000:] *= np.random.default_rng(0).uniform(0.5, 1, 120_000)
    uneven = ipi.MDP.from_pairs(**pairs, normalize=True)
    assert_close(ipi.solve(uneven).value, optimal_value_by_lu(uneven))
    assert len(shared) == 1


if __name__ == "__main__":
    a_cheap_policy_is_eliminated_at_the_root()
    components_are_left_to_the_root()
    so_is_a_model_whose_moves_the_ranks_cut()
    a_coarse_start_is_shared()
    repeated_rows_are_shared_on_all_ranks_or_on_none()
    sys.stdout.write(f"rank {WORLD.rank} passed\n")
