import numpy as np
import pytest

import ipi_petsc as ipi
from families import shuffled
from reference import assert_close, optimal_value_by_lu
from slow_questions import reservoir


@pytest.mark.parametrize("month_first", [True, False])
@pytest.mark.parametrize("months", [12, 52])
def test_a_periodic_model_goes_by_its_cycle(months, month_first):
    mdp = reservoir(12_000 // months, 0.99, months, month_first)
    solution = ipi.solve(mdp, "auto", reuse_pc=True)
    assert {step.solver for step in solution.history} == {"fbcgs+cycle"}
    assert_close(solution.value, ipi.solve(mdp, "pi").value)


def test_a_longer_cycle_takes_no_more_products():
    def products(months):
        return ipi.solve(shuffled(reservoir(60, 0.9999, months)), "auto", reuse_pc=True).matvecs

    assert products(400) <= products(12)


def test_a_cycle_that_ends_now_and_then_is_still_one():
    states, actions, matrix, rewards = reservoir(300, 1).to_pairs()
    ending = ipi.MDP.from_pairs(states, actions, 0.999 * matrix, rewards=rewards, discount=1, substochastic=True)
    solution = ipi.solve(ending, "auto", reuse_pc=True)
    assert any("periodic" in step.note for step in solution.history)
    assert_close(
        solution.value[:3600], -optimal_value_by_lu(ipi.MDP.from_pairs(states, actions, matrix, -rewards, 0.999))
    )


def test_the_average_of_a_periodic_model():
    mdp = reservoir(1500, 1)
    solution = ipi.solve(mdp, criterion="average")
    states, _, matrix, rewards = mdp.to_pairs()
    best = np.maximum.reduceat(rewards + matrix @ solution.value, np.searchsorted(states, range(mdp.n_states)))
    assert_close(best - solution.value, solution.gain, 1e-7)


def test_one_bad_early_policy_does_not_call_for_dear_factors():
    """A lift among calls that light up. Its second policy all but stands still, and the later ones mix fast."""
    floors, bits = 12, 1 << np.arange(12)

    def moves(s, a):
        calls, floor = np.divmod(s, floors)
        calls = np.where(a == 1, calls & ~bits[floor], calls)
        after = np.column_stack([calls, calls[:, None] | bits]) * floors + np.clip(floor + a - 1, 0, 11)[:, None]
        return np.broadcast_to([0.75, *[0.25 / floors] * floors], after.shape), after

    def waiting(s, a):
        return (s[:, None] // floors & bits > 0).sum(axis=1)

    lift = ipi.MDP.from_function(floors << floors, 3, moves, waiting, 0.995, vectorized=True)
    solution = ipi.solve(lift)
    assert not any("ilut" in step.solver for step in solution.history)
    assert_close(solution.value, ipi.solve(lift, "opi", shift=True).value)
