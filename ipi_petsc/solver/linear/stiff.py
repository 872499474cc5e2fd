"""A policy's system and its transpose by elimination, for chains that are too stiff for any residual to vouch for.

A value of a chain is a ratio of sums of products that take one factor from each row (the matrix-tree theorem). So a
relative error d in one row moves it by at most 2d, relatively. Elimination without subtraction makes only such errors.

W. K. Grassmann, M. I. Taksar and D. P. Heyman, Operations Research 33, 1985; its error is bounded in C. A. O'Cinneide,
Numerische Mathematik 65, 1993.
"""

from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.kernels import wide
from ipi_petsc.kernels.rows import EPS
from ipi_petsc.model.linalg.sparse import csr_array
from ipi_petsc.runtime.ledger import log_event
from ipi_petsc.runtime.memory import memory_bytes
from ipi_petsc.runtime.stopping import StopRequest
from ipi_petsc.solver.linear.ordering import nested_dissection

_QUANTUM = 20_000_000  # operations between two looks at the clock and the signals
_CHEAP_PER_ENTRY = 40
_ALWAYS_CHEAP, _MOST_WORK = 4e7, 1e10
_MOST_ENTRIES, _BYTES_PER_ENTRY = 4e7, 40  # in each factor, and in both
_NO_PIVOTS = np.zeros((0, 2))


class WideVector(NamedTuple):
    """Numbers mantissa * 2^exponent, which may lie beyond the range of a double."""

    mantissas: np.ndarray
    exponents: np.ndarray

    def doubles(self, shifts: np.ndarray | int = 0) -> np.ndarray:
        with np.errstate(over="ignore", under="ignore"):
            return np.ldexp(self.mantissas, (self.exponents - shifts).clip(-5000, 5000).astype(np.int32))


class Factors(NamedTuple):
    """Of A = diag(exits + the row sums of moves) - moves. No right-hand side may have a negative entry."""

    order: np.ndarray
    lower: wide.Factor
    upper: wide.Factor
    pivots: np.ndarray

    @property
    def relative_error(self) -> float:
        """Of every entry of a solution. Each entry of the factors stands for at most five roundings of one row."""
        return 6 * EPS * (self.lower[0][-1] + self.upper[0][-1] + 2 * len(self.order))

    def solve(self, rhs: np.ndarray, transposed: bool = False) -> WideVector:
        x = wide.widen(rhs[self.order])
        steps = [(self.lower, self.pivots), (self.upper, _NO_PIVOTS)]
        for backward, (factor, pivots) in enumerate(steps[::-1] if transposed else steps):
            wide.substitute(factor, pivots, x, bool(backward), transposed)
        x[self.order] = x.copy()
        return WideVector(x[:, 0], np.maximum(wide.BITS * x[:, 1], -(2.0**60)).astype(np.int64))


def factored(moves: Any, exits: np.ndarray, stop: StopRequest, only_if_cheap: bool = False) -> Factors | None:
    """Of a whole chain, on every rank; or None if that takes too much. Collective."""
    budget = _CHEAP_PER_ENTRY * moves.nnz
    if not only_if_cheap or _envelope_work(moves) <= _ALWAYS_CHEAP:  # else a long try would most likely be in vain
        budget += _ALWAYS_CHEAP
    factors = _factored(moves, exits, np.arange(len(exits)), budget, stop)
    if factors or only_if_cheap or stop.poll():
        return factors
    return _factored(moves, exits, nested_dissection(moves), _MOST_WORK, stop)


def _envelope_work(moves: Any) -> float:
    """A bound on the multiplications of an elimination in the natural order, whose fill stays within the envelope."""
    states = np.arange(moves.shape[0])
    first, last = states.copy(), states.copy()
    is_moving = np.diff(moves.indptr) > 0
    first[is_moving] = np.minimum.reduceat(moves.indices, moves.indptr[:-1][is_moving])
    last[is_moving] = np.maximum.reduceat(moves.indices, moves.indptr[:-1][is_moving])
    upper_lengths = np.maximum(np.maximum.accumulate(last) - states, 0)
    before = np.cumsum(upper_lengths, dtype=np.float64) - upper_lengths
    return float((before - before[np.minimum(first, states)]).sum())


def _factored(moves: Any, exits: np.ndarray, order: np.ndarray, budget: float, stop: StopRequest) -> Factors | None:
    n = len(exits)
    moves = csr_array(moves[order][:, order])
    fitting = -stop.comm.max(-memory_bytes())[0] / 4 / _BYTES_PER_ENTRY
    capacity = int(min(budget + moves.nnz, n * n / 2, _MOST_ENTRIES, fitting)) + n
    # Pages that are never written cost nothing.
    lower, upper = ((np.zeros(n + 1, np.int64), np.empty(capacity, np.uint32), np.empty((capacity, 2))) for _ in "lu")
    system = (moves.indptr.astype(np.int64), moves.indices.astype(np.uint32), wide.widen(moves.data))
    wide_exits = wide.widen(exits[order])
    pivots = np.empty((n, 2))
    row = 0
    while 0 <= row < n and budget > 0 and not stop.poll():
        with log_event("MDPEliminate"):
            row, work = wide.eliminate(system, wide_exits, lower, upper, pivots, row, int(min(budget, _QUANTUM)))
        budget -= work
    return Factors(order, lower, upper, pivots) if row == n else None
