"""Eigenvalues and singular values of one policy's matrices. None means that a quantity could not be had."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.graph.structure import ChainStructure
from ipi_petsc.model.linalg.sparse import identity_array

DENSE_LIMIT = 2000  # states up to which the whole spectrum is computed
_KRYLOV_VECTORS = 30


class Spectrum(NamedTuple):
    eigenvalues: np.ndarray | None  # of Pπ, by falling modulus
    second: float | None  # |λ2|
    largest_inside: float | None  # the largest modulus below 1
    symmetric_max: float | None  # the largest eigenvalue of (Pπ + Pπᵀ)/2
    sigma_max: float | None  # of I - γPπ
    sigma_min: float | None


def spectrum_of(chain: Any, discount: float, structure: ChainStructure, dense_limit: int) -> Spectrum:
    n, on_circle = chain.shape[0], structure.unit_eigenvalues
    system, symmetric = identity_array(n) - discount * chain, (chain + chain.T) / 2
    if n <= max(dense_limit, _KRYLOV_VECTORS):
        eigenvalues = np.linalg.eigvals(chain.toarray())
        eigenvalues = eigenvalues[np.argsort(-np.abs(eigenvalues))]
        inside = min(float(abs(eigenvalues[on_circle])), 1.0) if on_circle < n else 0.0
        sigmas = np.linalg.svd(system.toarray(), compute_uv=False)
        top = float(np.linalg.eigvalsh(symmetric.toarray())[-1])
        return Spectrum(eigenvalues, 1.0 if on_circle > 1 else inside, inside, top, float(sigmas[0]), float(sigmas[-1]))

    def extreme(apply: Callable[[np.ndarray], np.ndarray], which: str) -> float | None:
        return _extreme_eigenvalue(apply, n, chain.nnz, which)

    # Subtracting the mean moves the eigenvalue 1 to 0 and no other.
    second = 1.0 if on_circle > 1 else extreme(lambda x: chain @ x - x.mean(), "LM")
    squares = [extreme(lambda x: system.T @ (system @ x), which) for which in ("LA", "SA")]
    sigma_max, sigma_min = (square and square**0.5 for square in squares)
    return Spectrum(None, second, None if on_circle > 1 else second, extreme(symmetric.dot, "LA"), sigma_max, sigma_min)


def _extreme_eigenvalue(apply: Callable[[np.ndarray], np.ndarray], n: int, entries: int, which: str) -> float | None:
    """By ARPACK, within a few seconds' work. For "LM" it is the modulus, and the operator need not be symmetric."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, eigsh

    operator = LinearOperator((n, n), apply, dtype=np.float64)
    start = np.random.default_rng(0).random(n)
    restarts = int(np.clip(1e8 / (entries + _KRYLOV_VECTORS * n), 10, 1000))
    common = {"which": which, "v0": start, "ncv": _KRYLOV_VECTORS, "maxiter": restarts, "return_eigenvectors": False}
    try:
        if which == "LM":
            # Several, because with one ARPACK can settle on the runner-up of a crowded spectrum.
            return min(float(np.abs(eigs(operator, 6, tol=1e-6, **common)).max()), 1.0)
        return float(abs(eigsh(operator, 1, tol=1e-7, **common)[0]))
    except ArpackError:
        return None
