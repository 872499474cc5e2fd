"""Kronecker products, against ``numpy.kron``."""

import functools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from ipi_petsc.mdp import model_of
from reference import assert_close, changed, make, optimal_value


def random_factors(rng):
    factors = []
    for _ in range(rng.integers(1, 5)):
        rows, columns = rng.integers(1, 5, size=2)
        matrix = rng.random((rows, columns)) * (rng.random((rows, columns)) < 0.5)
        matrix[np.arange(rows), rng.integers(columns, size=rows)] += 0.1
        matrix /= matrix.sum(axis=1, keepdims=True)
        factors.append([int(rows), matrix, sp.coo_matrix(matrix)][rng.integers(3)])
    return factors


def multiplied_out(factors):
    dense = [np.eye(each) if isinstance(each, int) else sp.csr_matrix(each).toarray() for each in factors]
    return functools.reduce(np.kron, dense)


@pytest.mark.parametrize("seed", range(40))
def test_any_factors(seed, monkeypatch):
    """Half of the seeds take the ways that are otherwise for large products."""
    if seed % 2:
        monkeypatch.setattr("ipi_petsc.model.linalg.contraction._LEAST_BLAS_WORK", 0)
        for name in ("_FEW_ENTRIES", "_SHORT_ROW"):
            monkeypatch.setattr(f"ipi_petsc.model.linalg.kronecker.{name}", 0)
    if seed % 4 > 1:
        monkeypatch.setattr("ipi_petsc.model.linalg.kronecker._SMALL_TABLE", 0)
        monkeypatch.setattr("ipi_petsc.model.linalg.kronecker._TABLE_PER_STATE", 1)
    rng = np.random.default_rng(seed)
    factors = random_factors(rng)
    P = multiplied_out(factors)
    after, costs = rng.integers(len(P), size=(P.shape[1], 3)), rng.random((P.shape[1], 3))
    for store in (True, False):
        mdp = ipi.MDP.from_post_decision(after, ipi.kron(*factors), costs, 0.95, store=store)
        for method in ("auto", "opi"):
            assert_close(ipi.solve(mdp, method).value, optimal_value(P[after], costs, 0.95))
        assert_close(mdp.to_pairs()[2].toarray(), P[after.ravel()], 1e-15)
        twin = make(P[after], costs, 0.95)
        assert_close(*(ipi.solve(model, criterion="average").gain for model in (mdp, twin)), 1e-7)
        nearly_undiscounted = [ipi.solve(model.with_discount(1 - 1e-9)) for model in (mdp, twin)]
        assert nearly_undiscounted[0].converged
        assert_close(*(solution.value for solution in nearly_undiscounted), 1e-6)


def dense_product(sides=(40, 30, 30)):
    rng, n = np.random.default_rng(0), np.prod(sides)
    P = ipi.kron(*(rng.dirichlet(np.ones(side), side) for side in sides))
    return ipi.MDP.from_post_decision(rng.integers(n, size=(n, 2)), P, rng.random((n, 2)), 0.9)


@pytest.mark.parametrize(
    "use",
    [
        ipi.solve,
        lambda mdp: ipi.solve(mdp, "vi"),
        lambda mdp: ipi.solve(mdp, "opi"),
        lambda mdp: ipi.solve(mdp, criterion="average"),
        lambda mdp: ipi.solve(mdp, horizon=3).to_frame(runner_up=True, mdp=mdp),
        lambda mdp: ipi.evaluate_policy(mdp, np.zeros(mdp.n_states, int)),
        lambda mdp: ipi.error_bounds(mdp, np.zeros(mdp.n_states)),
        lambda mdp: ipi.simulate(mdp, np.zeros(mdp.n_states, int), start=0, steps=100),
        lambda mdp: ipi.solve(mdp.with_costs(lambda s, a: s % 7 + a)),
        lambda mdp: (mdp.save("m.npz"), ipi.load("m.npz")),
    ],
)
def test_the_factors_are_never_multiplied_out(use):
    """A single policy's rows would take 15 GB."""
    use(dense_product((3, 2, 2)))  # imports and compiles
    tracemalloc.start()
    use(dense_product())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_what_needs_the_rows_refuses_with_the_figure():
    mdp = dense_product((60, 60, 60))
    for use in (mdp.to_pairs, lambda: ipi.solve(mdp, ksp_type="gmres"), lambda: ipi.solve(mdp, target=[0])):
        with pytest.raises(ipi.InputError, match=r"writing out .* rows of P.* would take [\d,.]+ GiB"):
            use()


def test_a_product_is_saved_as_it_is():
    mdp = dense_product((4, 3, 5))
    mdp.save("m.npz")
    assert model_of(ipi.load("m.npz")).fingerprint() == model_of(mdp).fingerprint()
    assert ipi.load("m.npz").nbytes == mdp.nbytes


CHAIN = np.array([[0.5, 0.5], [0.1, 0.9]])


def test_the_factors_are_copied_and_may_be_products():
    counts = 10 * CHAIN
    P = ipi.kron(ipi.kron(2, counts), [[1.0]])
    counts[:] = np.nan
    mdp = ipi.MDP.from_post_decision(np.arange(4)[:, None], P, np.ones(4), 0.5, normalize=True)
    assert_close(mdp.to_pairs()[2].toarray(), np.kron(np.eye(2), CHAIN))


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ((), "at least one factor"),
        ((0, CHAIN), "factor 1 of kron must be a matrix, or .* at least 1, not 0"),
        ((CHAIN, 2.0), "factor 2 of kron must be"),
        ((True, CHAIN), "factor 1 of kron must be"),
        ((2, [0.5, 0.5]), "factor 2 of kron"),
        ((2, changed(CHAIN, (1, 0), np.nan)), "factor 2 of kron, row 1, column 0: the probability is NaN"),
        ((2, changed(CHAIN, (0, 1), -0.5)), "row 0, column 1: the probability is negative"),
        ((2, changed(CHAIN, (1, 1), 0.5)), "factor 2 of kron, row 1: the probabilities sum to 0.6, .*normalize=True"),
        ((2 * CHAIN, CHAIN / 2), "factor 1 of kron, row 0: the probabilities sum to 2"),
        ((2, CHAIN.T), "seems to be transposed"),
        ((3, CHAIN), "the model has 6 states"),
        ((np.ones((1, 2)) / 2, CHAIN), "state 2, action 0: after is 2, out of range"),
        ((10**6, 10**6), "a model can have at most"),
    ],
)
@pytest.mark.parametrize("store", [True, False])
def test_bad_factors(factors, message, store):
    with pytest.raises(ipi.ModelError, match=message):
        ipi.MDP.from_post_decision(np.arange(4)[:, None], ipi.kron(*factors), np.ones(4), 0.5, store=store)


def test_a_product_serves_only_post_decision_models():
    with pytest.raises(ipi.ModelError, match="from_post_decision"):
        ipi.MDP(ipi.kron(2, CHAIN), np.ones(4), 0.5)


@pytest.mark.parametrize("store", [True, False])
def test_pairs_that_are_their_own_post_decision_states(store):
    """The product has too many rows for a table, and they are asked for in order, with gaps, and at random."""
    rng, inner, m = np.random.default_rng(0), 2600, 160
    factor = sp.csr_matrix(rng.dirichlet(np.ones(3), 3 * m) * (rng.random((3 * m, 3)) < 0.7) + np.eye(3)[[0] * 3 * m])
    value, P = rng.random(3 * inner), sp.kron(sp.diags(1 / (factor @ np.ones(3))) @ factor, sp.eye(inner), "csr")
    in_order = np.arange(P.shape[0]).reshape(-1, m)
    for after, share in ((in_order, 1), (in_order, 0.5), (rng.permuted(in_order, axis=0), 1)):
        costs = np.where(rng.random(after.shape) < share, rng.random(after.shape) / 100, np.inf)
        mdp = ipi.MDP.from_post_decision(after, ipi.kron(factor, inner), costs, 0.9, normalize=True, store=store)
        assert_close(ipi.bellman(mdp, value), (costs + 0.9 * (P @ value)[after]).min(axis=1), 1e-14)
        best = ipi.solve(mdp).value
        assert_close(best, (costs + 0.9 * (P @ best)[after]).min(axis=1))
