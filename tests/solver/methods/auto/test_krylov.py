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


def stock_under_a_price(regimes, levels, axes):
    def step(s, order, w):
        return {"price": np.clip(s.price + w.move, 0, regimes - 1), "x": np.clip(s.x + order - w.demand, 0, levels - 1)}

    return ipi.MDP.from_shocks(
        step,
        {"move": ([-1, 0, 1], [0.2, 0.6, 0.2]), "demand": ([0, 1, 2], [0.3, 0.4, 0.3])},
        costs=lambda s, order, w: order * (1 + 0.1 * s.price) + 1e-4 * s.x + 9 * (s.x < 2),
        discount=0.99999,
        state_space={axis: {"price": regimes, "x": levels}[axis] for axis in axes},
        action_space={"order": 3},
    )


@pytest.mark.parametrize("keywords", [{}, {"reuse_pc": True}])
def test_a_regime_as_the_first_axis_takes_no_more_products_than_as_the_last(keywords):
    first, last = (
        ipi.solve(stock_under_a_price(5, 4000, axes), "auto", **keywords) for axes in (["price", "x"], ["x", "price"])
    )
    assert first.matvecs <= 2 * last.matvecs + 20
    assert_close(
        first.value, optimal_value_by_lu(stock_under_a_price(5, 4000, ["x", "price"])).reshape(-1, 5).T.ravel()
    )
