import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import ipi_petsc as ipi
from families import lake
from policy_search import Chain, chains, least_total_until, trap_model
from reference import assert_close, make


def with_traps(seed):
    """A model, a target and states to avoid; and the same with those states made absorbing."""
    P, g, target = trap_model(seed)
    avoid = np.random.default_rng(seed).random(len(g)) < 0.3
    trapped, is_trap = P.copy(), avoid & ~target
    trapped[is_trap] = np.eye(len(g))[is_trap, None]
    return P, g, target, avoid, trapped


def by_induction(P, g, discount, ends, at_ends, steps):
    value = np.where(ends, at_ends, 0.0)
    for _ in range(steps):
        with np.errstate(invalid="ignore"):
            value = np.where(ends, at_ends, (g + discount * np.where(P > 0, P * value, 0).sum(axis=2)).min(axis=1))
    return value


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_avoid_against_a_search_of_all_policies(seed):
    P, g, target, avoid, trapped = with_traps(seed)
    mdp, ends = make(P, g, None), {"target": target, "avoid": avoid}
    chances = [chain.reach(target) for chain in chains(trapped, g, target)]
    for criterion, expected in (("max_reach", np.max(chances, axis=0)), ("min_reach", np.min(chances, axis=0))):
        solution = ipi.solve(mdp, criterion=criterion, **ends)
        assert np.allclose(solution.value, expected) and np.array_equal(solution.avoid, avoid & ~target)
        assert np.allclose(Chain(trapped, g, solution.policy, target).reach(target), expected)
        assert np.allclose(ipi.evaluate_policy(mdp, solution, criterion=criterion, **ends).value, expected)
    trap_costs = np.where((avoid & ~target)[:, None], 0, g)
    assert np.allclose(ipi.solve(mdp, **ends).value, least_total_until(trapped, trap_costs, target))
    failure, either = np.where(target, 0, np.inf), target | avoid
    discounted = ipi.solve(mdp.with_discount(0.5), **ends)
    assert np.allclose(discounted.value, by_induction(P, g, 0.5, either, failure, 60))
    assert np.allclose(ipi.evaluate_policy(mdp.with_discount(0.5), discounted, **ends).value, discounted.value)
    assert np.allclose(ipi.solve(mdp, horizon=3, **ends).value, by_induction(P, g, 1, either, failure, 3))
    in_time = ipi.solve(mdp, criterion="max_reach", horizon=3, **ends)
    assert np.allclose(in_time.value, -by_induction(P, 0 * g, 1, either, -1.0 * target, 3))


def test_avoid_on_a_walk_of_many_states_has_the_ruin_probabilities():
    n, states = 20_001, np.arange(20_001)
    walk = sp.diags([0.5, [0.5, *[0] * (n - 2), 0.5], 0.5], [-1, 0, 1], (n, n))
    found = ipi.solve(ipi.MDP(walk, np.ones(n)), criterion="min_reach", target=[15_000], avoid=range(5001))
    assert_close(found.value, ((states - 5000) / 10_000).clip(0, 1))


def test_avoid_on_a_lake_agrees_with_a_sparse_solve():
    side, n = 40, 1600
    mdp, avoid = ipi.MDP(lake(side)[0], np.ones(n)), np.arange(n) % 97 == 50
    solution = ipi.solve(mdp, criterion="max_reach", target=[n - 1], avoid=avoid)
    chain, is_open = ipi.policy_chain(mdp, solution)[0], (solution.value > 0) & (np.arange(n) < n - 1)
    exact = spsolve(sp.csc_matrix(sp.eye(is_open.sum()) - chain[is_open][:, is_open]), chain[is_open][:, n - 1])
    assert_close(solution.value[is_open], exact)
    best = np.max([matrix @ solution.value for matrix in lake(side)[0]], axis=0)
    assert (best[~avoid] <= solution.value[~avoid] + 1e-9).all() and not solution.value[avoid].any()


def test_a_checkpoint_and_a_saved_solution_know_what_was_avoided():
    mdp = ipi.gallery.grid(8)
    ipi.solve(mdp, criterion="max_reach", target=[0], avoid=[9], checkpoint="c.npz").save("s.npz")
    solution = ipi.load_solution("s.npz")
    assert solution.avoid.nonzero()[0].tolist() == [9] and np.isnan(solution.to_frame(True, mdp).loss[9])
    with pytest.raises(ipi.FormatError, match="another criterion or target.*avoiding 1 states"):
        ipi.solve(mdp, criterion="max_reach", target=[0], resume="c.npz")
    with pytest.raises(ipi.OptionError, match="avoid needs target"):
        ipi.solve(mdp, avoid=[9])
