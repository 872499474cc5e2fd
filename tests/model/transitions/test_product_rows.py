"""Uses of a product that must not multiply it out."""

import functools

import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc.model.derived import factor_chain
from ipi_petsc.model.linalg import kronecker
from structured_models import DependenceGraph, factoring_however_small, iterated_value

CHAINS = np.random.default_rng(0).dirichlet(np.ones(10), (4, 10))
N = 20_000  # states, each with 10,000 successors


def switch(chains=None, **keywords):
    """Four chains move by themselves. The action sets a switch, which costs less if the first chain is low."""
    return ipi.MDP.from_post_decision(
        lambda s, on: (on, *s[1:]),
        chains or dict(zip("abcd", CHAINS, strict=True)),
        costs=lambda s, on: on * (s.a - 4.0) + s.y * s.d,
        state_space={"y": 2} | dict.fromkeys("abcd", 10),
        action_space={"on": 2},
        coordinates=True,
        **{"discount": 0.9} | keywords,
    )


def q_values(value, discount):
    y, a, _, _, d, on = np.ix_(*map(range, (2, 10, 10, 10, 10, 2)))
    later = np.einsum("ai,bj,ck,dl,yijkl->abcdy", *CHAINS, value.reshape(2, 10, 10, 10, 10), optimize=True)
    costs = np.broadcast_to(on * (a - 4.0) + y * d, (2, 10, 10, 10, 10, 2))
    return costs.reshape(N, 2) + discount * np.tile(later.reshape(-1, 2), (2, 1))


@pytest.fixture
def never_multiplied_out(monkeypatch):
    take = kronecker.Kronecker.take

    def take_few(self, rows):
        assert len(rows) < 100
        return take(self, rows)

    monkeypatch.setattr(kronecker.Kronecker, "take", take_few)


@pytest.mark.usefixtures("never_multiplied_out")
@pytest.mark.parametrize("store", [True, False])
@pytest.mark.parametrize("shape", [(N, 1), (N, 2), (1, 2)])
def test_a_discount_for_each_state_or_pair(shape, store):
    discount = 0.95 * np.random.default_rng(1).random(shape) * (np.random.default_rng(2).random(shape) < 0.9)
    solution = ipi.solve(switch(discount=discount, store=store))
    assert q_values(solution.value, discount).min(axis=1) == pytest.approx(solution.value, abs=1e-7)


@pytest.mark.usefixtures("never_multiplied_out")
@pytest.mark.parametrize("discount", [0.99, np.linspace(0.5, 0.9, N)[:, None]])
def test_a_random_policy(discount):
    policy = np.random.default_rng(1).dirichlet([1, 1], N)
    value = ipi.evaluate_policy(switch(discount=discount), policy).value
    assert (policy * q_values(value, discount)).sum(axis=1) == pytest.approx(value, abs=1e-6)


@pytest.mark.usefixtures("never_multiplied_out")
@pytest.mark.parametrize("inner", [np.arange(38, 0, -1), np.full(38, 7)], ids=["backwards", "repeated"])
def test_a_random_policy_over_many_actions_whose_rows_are_out_of_order(inner):
    """The first and the last row are as far apart as those of a run would be."""
    rng = np.random.default_rng(0)
    chain = rng.dirichlet(np.ones(40), 40)
    after = np.arange(1600)[:, None] // 40 * 40 + np.array([0, *inner, 39])
    after[0] = np.arange(40)
    policy, costs = rng.dirichlet(np.ones(40), 1600), rng.random(1600)
    value = ipi.evaluate_policy(ipi.MDP.from_post_decision(after, ipi.kron(chain, chain), costs, 0.9), policy).value
    later = (np.kron(chain, chain) @ value)[after]
    assert costs + 0.9 * (policy * later).sum(axis=1) == pytest.approx(value, abs=1e-8)


@pytest.mark.usefixtures("never_multiplied_out")
@pytest.mark.parametrize("is_random", [False, True])
def test_the_stationary_distribution(is_random):
    on = np.tile(np.repeat(np.linspace(0, 1, 10) if is_random else np.arange(10) < 3, 1000), 2)
    found = ipi.stationary_distribution(switch(), np.column_stack([1 - on, on]) if is_random else on.astype(int))
    shares = [np.linalg.matrix_power(chain, 200)[0] for chain in CHAINS]
    with_first = np.stack([1 - on[:10_000:1000], on[:10_000:1000]]) * shares[0] @ CHAINS[0]
    assert np.abs(found - functools.reduce(np.multiply.outer, shares[1:], with_first).ravel()).sum() < 1e-6


@pytest.mark.parametrize("store", [True, False])
@pytest.mark.parametrize("lacking", [(0,), (2,), (0, 2), ()])
@pytest.mark.parametrize("first", [np.eye(3), np.array([[0.5, 0.5, 0], [0, 0.2, 0.8], [1, 0, 0], [0, 0, 1]])])
def test_what_a_factor_lacks_ends_the_episode(first, lacking, store):
    rng = np.random.default_rng(0)
    matrices = [first, np.eye(2), CHAINS[0]]
    for place in lacking:
        matrices[place] = matrices[place] * rng.choice([0, 0.6, 1 - 1e-6, 1], (len(matrices[place]), 1))
    rows = functools.reduce(np.kron, matrices)
    after, costs = rng.integers(len(rows), size=(60, 3)), rng.random((60, 3))
    product = ipi.kron(*(len(m) if np.array_equal(m, np.eye(len(m))) else m for m in matrices))
    mdp = ipi.MDP.from_post_decision(after, product, costs, 0.9, substochastic=True, store=store)
    assert mdp.n_states == 60 + bool(lacking)
    mdp.save("m.npz")
    for model in (mdp, ipi.load("m.npz")):
        assert ipi.solve(model).value[:60] == pytest.approx(iterated_value(rows[after], costs, 0.9), abs=1e-8)


@pytest.mark.parametrize("others", [(), (1,)])
def test_a_stored_model_has_no_end_if_no_pair_names_a_row_that_lacks(others):
    product = ipi.kron([[0.5, 0.5], [0.1, 0.2]], *others)
    mdp = ipi.MDP.from_post_decision([[0], [0]], product, [1, 3], 0.5, substochastic=True)
    assert ipi.solve(mdp).value == pytest.approx([3, 5])


@pytest.mark.usefixtures("never_multiplied_out")
def test_a_chain_by_axis_may_end_the_episode():
    chains = dict(zip("abcd", CHAINS, strict=True)) | {"c": 0.8 * CHAINS[2]}
    value = ipi.solve(switch(chains, substochastic=True)).value[:N]
    assert q_values(value, 0.9 * 0.8).min(axis=1) == pytest.approx(value, abs=1e-7)
    with pytest.raises(ipi.ModelError, match="the chain of c, row 0: the probabilities sum to 1.1"):
        switch(chains | {"c": 1.1 * CHAINS[2]}, substochastic=True)


def check_uses_of_random_products(seeds):
    """Against dense algebra. Also run on several ranks."""
    with pytest.MonkeyPatch.context() as patch, factoring_however_small():
        patch.setattr(kronecker.Kronecker, "is_cheap_to_write_out", False)
        patch.setattr(factor_chain, "_FEW_ENTRIES", 0)
        patch.setattr(factor_chain, "_WORTH_STAGING", 0)
        for seed in seeds:
            graph, rng = DependenceGraph(seed, episodes=seed % 3 == 0), np.random.default_rng(seed)
            transitions, costs = graph.written_out()
            n = len(costs)
            discount = rng.choice([0.0, 0.5, 0.9], costs.shape)
            mdp = graph.model(discount=discount, store=seed % 2 == 0)
            assert ipi.solve(mdp).value[:n] == pytest.approx(iterated_value(transitions, costs, discount), abs=1e-7)

            policy = rng.random(costs.shape) * (costs < np.inf)
            policy /= policy.sum(axis=1, keepdims=True)
            chain = np.einsum("sa,sat->st", policy, transitions)
            paid = (policy * np.nan_to_num(costs, posinf=0)).sum(axis=1)
            mdp = mdp.with_discount(0.9)
            for options in ({}, {"ksp_type": "gmres"}):
                found = ipi.evaluate_policy(mdp, policy, **options).value[:n]
                assert found == pytest.approx(np.linalg.solve(np.eye(n) - 0.9 * chain, paid), abs=1e-6)
            assert ipi.policy_chain(mdp, policy)[0].toarray()[:n, :n] == pytest.approx(chain, abs=1e-14)
            limit = np.linalg.matrix_power((np.eye(n) + chain) / 2, 1 << 16)
            assert ipi.stationary_distribution(mdp, policy, start=n - 1)[:n] == pytest.approx(limit[-1], abs=1e-7)
            if not graph.episodes:
                gains = ipi.evaluate_policy(mdp, policy, criterion="average").gain
                assert np.broadcast_to(gains, n) == pytest.approx(limit @ paid, abs=1e-6)


def test_random_products():
    check_uses_of_random_products(range(18))
