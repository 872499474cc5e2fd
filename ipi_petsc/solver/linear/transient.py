"""The solution of x' = Ax + b at some times, where A is a generator, less a rate of discount, or else its transpose.

exp(tA) enlarges no vector, in the ∞-norm for a generator and in the 1-norm for its transpose. Both bounds rest on that.

- *Uniformisation* is a Poisson mean of the steps of a chain (A. Jensen, Skandinavisk Aktuarietidskrift 36, 1953).
  It takes about as many as the fastest rate has jumps.
- For stiff rates, *collocation* at Radau's points takes ever longer steps (E. Hairer and G. Wanner, Solving Ordinary
  Differential Equations II, Springer, 1996, section IV.5). Its error is at most the integral of its defect.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ipi_petsc.kernels.rows import EPS
from ipi_petsc.model.linalg.sparse import diagonal_array, identity_array, row_lengths

_TAIL = 92.0  # the Poisson weights that are left out add up to at most 2 exp(-this), or 2e-40
_WORK_PER_CALL = 5000  # of a product, besides its entries
_QUICK = 1e8  # work, in entries, that is not worth saving
_FACTORISATIONS = 200  # about as many as a collocation takes, counting a complex one as several
_POINTS = 7
_STEP_TOLERANCE = 1e-12  # of the solution's size
_MOST_REFINEMENTS = 4
_GROWTH = 4  # of the step, each time that it changes


class Equation(NamedTuple):
    """A is the generator that has these ``jumps``, or its transpose, less ``discount_rate`` on the diagonal."""

    jumps: Any
    b: np.ndarray
    is_transposed: bool
    discount_rate: float = 0.0

    def leaving(self, dtype: Any = np.float64) -> np.ndarray:
        """The diagonal of -A."""
        return self.jumps.astype(dtype) @ np.ones(len(self.b), dtype) + self.discount_rate

    @property
    def moves(self) -> Any:
        return (self.jumps.T if self.is_transposed else self.jumps).tocsr()

    def norm(self, vectors: np.ndarray) -> Any:
        """Along the last axis."""
        return np.abs(vectors).sum(axis=-1) if self.is_transposed else np.abs(vectors).max(axis=-1)


class Transient(NamedTuple):
    vectors: np.ndarray  # a row for each time
    error_bound: float  # on each, in the equation's norm
    method: str


def transient(equation: Equation, start: np.ndarray, times: np.ndarray, check_stop: Callable[[], None]) -> Transient:
    """``times`` are sorted, and at least 0."""
    fastest = float(equation.leaving().max())
    work = fastest * times[-1] * (equation.jumps.nnz + 3 * len(start) + _WORK_PER_CALL)
    is_stiff = work > _QUICK and _are_factors_cheaper(equation, work)
    vectors = np.empty((len(times), len(start)))
    errors = np.empty(len(times))
    for row, found in enumerate((_collocated if is_stiff else _uniformised)(equation, start, times, check_stop)):
        vectors[row], errors[row] = found
    return Transient(vectors, float(errors.max()), "collocation" if is_stiff else "uniformisation")


def _are_factors_cheaper(equation: Equation, work: float) -> bool:
    """The band says whether one may be tried, and that one what they all would cost."""
    n = len(equation.b)
    pattern = (equation.jumps + equation.jumps.T + identity_array(n)).tocsr()
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    entries = pattern[order][:, order].tocoo()
    reach = np.zeros(n)
    np.maximum.at(reach, entries.row, entries.row - entries.col)
    if (reach**2).sum() > 10 * work:
        return False
    factors = _factors(diagonal_array(equation.leaving() + 1) - equation.moves)
    return _FACTORISATIONS * float((row_lengths(factors.U.tocsr()) ** 2.0).sum() + 100 * n) < work


def _factors(matrix: Any) -> Any:
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def _roundings(equation: Equation) -> int:
    """By which a product with A may miss, as a share of its terms."""
    return 4 + max(int(row_lengths(part).max()) for part in (equation.jumps, equation.moves))


def _uniformised(
    equation: Equation, x: np.ndarray, times: np.ndarray, check_stop: Callable[[], None]
) -> Iterator[tuple[np.ndarray, float]]:
    rate = float(equation.leaving().max()) or 1 / max(times[-1], 1e-300)
    step = (equation.moves / rate + diagonal_array(1 - equation.leaving() / rate)).tocsr()
    added, rounding = equation.b / rate, EPS * _roundings(equation)
    error = 0.0
    for duration in np.diff(times, prepend=0.0):
        if duration:
            first, weights = _poisson_weights(rate * duration)
            term, x = x, np.zeros(len(x))
            size = equation.norm(term)
            for count in range(first + len(weights)):
                if count >= first:
                    x += weights[count - first] * term
                term = step @ term + added
                if count % 256 == 255:
                    check_stop()
                    size = max(size, equation.norm(term))
            size += min(count, 256) * equation.norm(added)
            error += (rounding * (rate * duration + 1) + 4 * EPS * len(weights)) * size
            error += 4 * math.exp(-_TAIL) * (size + 2 * count * equation.norm(added))
        yield x, error


def _poisson_weights(mean: float) -> tuple[int, np.ndarray]:
    """The first count that matters, and the weights from there. Bernstein's inequality bounds the others."""
    spread = math.sqrt(2 * mean * _TAIL)
    first = max(int(mean - spread), 0)
    mode = int(mean)
    last = math.ceil(mean + spread + 2 * _TAIL / 3)
    below = np.cumprod(np.arange(mode, first, -1) / mean)[::-1]
    weights = np.concatenate([below, [1.0], np.cumprod(mean / np.arange(mode + 1, last + 1))])
    return first, weights / weights.sum()


class _Radau(NamedTuple):
    """For a polynomial on [0, 1] that is given at 0 and at the points."""

    basis: np.ndarray  # from those numbers to its coefficients in Legendre's polynomials
    slopes: np.ndarray  # from those numbers to its slopes in the same places
    areas: np.ndarray  # at least the integral of the size of each of Lagrange's polynomials
    eigenvalues: np.ndarray  # of the slopes at the points; one of each conjugate pair
    unmixing: np.ndarray  # from the defects at the points to a right-hand side for each of those
    mixing: np.ndarray  # from their solutions to the changes at the points


@functools.cache
def _radau() -> _Radau:
    nodes = np.append(-1.0, legendre.legroots([0] * (_POINTS - 1) + [-1, 1]).real)
    basis = np.linalg.inv(legendre.legvander(nodes, _POINTS))
    slopes = 2 * legendre.legval(nodes, legendre.legder(basis)).T
    areas = 1.01 * np.abs(legendre.legval(np.linspace(-1, 1, 4001), basis)).mean(axis=1)
    eigenvalues, vectors = np.linalg.eig(slopes[1:, 1:])
    kept = eigenvalues.imag >= 0
    mixing = vectors * np.where(eigenvalues.imag > 0, 2, 1)
    return _Radau(basis, slopes, areas, eigenvalues[kept], np.linalg.inv(vectors)[kept], mixing[:, kept])


class _Collocation:
    """The solution and its defect are kept in the widest floats, since the fast rates multiply their rounding."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._wide = (equation.moves.astype(np.longdouble) - diagonal_array(equation.leaving(np.longdouble))).tocsr()
        self._matrix = self._wide.astype(np.float64)
        self._sizes = abs(self._matrix)
        self._rounding = float(np.finfo(np.longdouble).eps) * _roundings(equation)
        self._factors = functools.lru_cache(2)(self._new_factors)

    def _new_factors(self, step: float) -> list[Any]:
        identity = identity_array(len(self._equation.b))
        return [_factors(eigenvalue * identity - step * self._matrix) for eigenvalue in _radau().eigenvalues]

    def step(self, x: np.ndarray, step: float) -> tuple[np.ndarray, float, float]:
        """The changes of x at 0 and at the points, the integral of the defect, and what rounding may add to that."""
        radau, norm = _radau(), self._equation.norm
        slope = self._wide @ x + self._equation.b
        changes = np.zeros((_POINTS + 1, len(x)), np.longdouble)
        defects = np.tile(-step * slope, (_POINTS + 1, 1)).astype(np.float64)
        for _ in range(_MOST_REFINEMENTS):
            sides = radau.unmixing @ defects[1:]
            changes[1:] -= (
                radau.mixing @ [each.solve(side) for each, side in zip(self._factors(step), sides, strict=True)]
            ).real
            rough = changes.astype(np.float64)
            defects = radau.slopes @ rough - (step * (slope + (self._wide @ changes.T).T)).astype(np.float64)
            greatest = np.abs(rough).max(axis=0)
            terms = step * (self._sizes @ (np.abs(x).astype(np.float64) + greatest) + np.abs(self._equation.b))
            noise = self._rounding * norm(terms) + EPS * np.abs(radau.slopes).sum() * norm(greatest)
            if norm(defects[1:]).max() <= noise:
                break
        return changes, float(radau.areas @ norm(defects)), float(noise * radau.areas.sum())


def _collocated(
    equation: Equation, x: np.ndarray, times: np.ndarray, check_stop: Callable[[], None]
) -> Iterator[tuple[np.ndarray, float]]:
    collocation = _Collocation(equation)
    x = x.astype(np.longdouble)
    step = shortest = 1 / (_GROWTH**3 * float(equation.leaving().max()))
    now = error = 0.0
    pending = times.tolist()[::-1]
    wait = 0  # steps before a longer one is tried again
    while pending:
        check_stop()
        changes, defect, noise = collocation.step(x, step)
        size = float(equation.norm(x) + equation.norm(changes).max())
        if defect > _STEP_TOLERANCE * size + noise and step > shortest:
            step, wait = step / _GROWTH, 2 * _GROWTH
            continue
        error += defect + noise + EPS * size
        while pending and pending[-1] <= now + step:
            weights = legendre.legval(2 * (pending.pop() - now) / step - 1, _radau().basis)
            yield (x + weights @ changes).astype(np.float64), error
        x = x + changes[-1]
        now = now + step
        wait = wait - 1
        if wait <= 0 and defect < noise + _STEP_TOLERANCE * size / _GROWTH**_POINTS and now + step < times[-1]:
            step *= _GROWTH
