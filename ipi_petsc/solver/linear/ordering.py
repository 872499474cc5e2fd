"""Orders of the states in which the factors of I - γPπ have little fill."""

import math
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.kernels.graph import order_by_flow
from ipi_petsc.model.linalg.sparse import csr_array, identity_array
from ipi_petsc.model.model import Model
from ipi_petsc.model.transitions.policy_rows import CsrPolicyRows
from ipi_petsc.runtime.petsc import petsc

# Measured on mazes, queues and random models, in their own numbering and shuffled.
_SCATTERED = 0.5
_MOSTLY_SURE = 0.6  # the flow order beats reverse Cuthill-McKee
_NEARLY_SURE = 0.93  # it beats a grid's own order too
_SAMPLED_ROWS = 48
NARROW = 100  # states, by which those of a narrow band move at most
_THINNER, _WIDEST = 10, 200  # than its stride, and in states, if a band is worth renumbering
_SEARCHED_SHARE = 1 / 8  # of the states
_MOST_GROWTH = 1.25  # of a level's mean width when a search finds twice the states. On a plane it is √2.
_STARTS = (0.62, 0.38, 0.85)  # among the states


class Flow(NamedTuple):
    """How a policy moves between the states of each rank."""

    successors: np.ndarray  # each own state's likeliest one
    dominance: float  # the mean share of that move in all moves away
    scatter: float  # the share of states whose successor is far from that of the state before


class Reach(NamedTuple):
    """How a policy moves through the states' numbers."""

    span: float  # between the first and the last column of a typical row
    stride: float  # from a typical state to the farthest that it moves to
    diffusion: float  # the share of the moves that go against their row's main direction; at most a half
    crossing: float  # the share of the moves that lead to another rank


def survey_flow(model: Model, policy: np.ndarray) -> Flow:
    """Collective."""
    successors, shares, moving = model.pairs.rows_of(policy).written_out().likeliest_successors()
    jumps = np.count_nonzero(np.abs(np.diff(successors)) > max(len(policy) // 20, 8))
    all_shares, all_jumps, all_moving = model.comm.sum(shares, jumps, moving)
    return Flow(successors, all_shares / max(all_moving, 1), all_jumps / max(all_moving, 1))


def choose_ordering(flow: Flow, required: bool = False, hides_band: bool = False) -> str:
    is_scattered = flow.scatter > _SCATTERED
    if flow.dominance > (_MOSTLY_SURE if is_scattered or required else _NEARLY_SURE):
        return "flow"
    return "rcm" if is_scattered or required or hides_band else "natural"


def order_of(model: Model, policy: np.ndarray, flow: Flow, kind: str) -> np.ndarray | None:
    """The own states in the order "flow" (each after its successor) or "rcm"; None for "natural"."""
    if kind == "natural":
        return None
    if kind == "rcm":
        return order_by_levels(model, policy)
    order = np.empty(len(policy), np.int32)
    order_by_flow(flow.successors, order)
    return order


def order_by_levels(model: Model, policy: np.ndarray) -> np.ndarray:
    """The own states in the reverse Cuthill-McKee order."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    if not len(policy):
        return np.zeros(0, np.int32)
    moves = model.pairs.rows_of(policy).written_out().as_sparse(model.layout.n_columns)
    return np.ascontiguousarray(reverse_cuthill_mckee(moves[:, model.layout.own_columns]), np.int32)


def order_by_cycle(rows: CsrPolicyRows) -> np.ndarray | None:
    """The own states by their phase, the last first, or None if the chain is not periodic.

    Each phase then comes after the one that it leads to, but for the first. So elimination in this order leaves a
    system for the states of one phase, whose matrix is the product of a whole cycle.
    """
    period, phases = rows.phases()
    return np.argsort(-phases, kind="stable").astype(np.int32) if period > 1 else None


def nested_dissection(moves: Any) -> np.ndarray:
    """Of a square SciPy matrix: A. George, SIAM Journal on Numerical Analysis 10, 1973."""
    PETSc = petsc()
    pattern = csr_array(moves + moves.T + identity_array(moves.shape[0]))
    pattern.sort_indices()
    arrays = pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType), pattern.data
    matrix = PETSc.Mat().createAIJWithArrays(pattern.shape, arrays, comm=PETSc.COMM_SELF)
    rows, columns = matrix.getOrdering("nd")
    order = rows.getIndices().astype(np.int64)
    for item in (rows, columns, matrix):
        item.destroy()
    return order


def survey_reach(model: Model, policy: np.ndarray) -> Reach:
    """From a sample of the states. Collective."""
    sample = np.linspace(0, len(policy) - 1, min(len(policy), _SAMPLED_ROWS)).astype(np.int64)
    moves = model.pairs.rows_of(policy[sample]).written_out().as_sparse(model.layout.n_columns).tocoo()
    strides = moves.col - (model.layout.offset + sample)[moves.row]
    lowest = np.full(len(sample), model.n_states)
    highest = np.full(len(sample), -model.n_states)
    np.minimum.at(lowest, moves.row, strides)
    np.maximum.at(highest, moves.row, strides)
    down, up = (np.bincount(moves.row, moves.data * way, len(sample)) for way in (strides < 0, strides > 0))
    own = model.layout.own_columns
    leaving = moves.data[(moves.col < own.start) | (moves.col >= own.stop)].sum()
    against, crossing, moving = model.comm.sum(np.minimum(down, up).sum(), leaving, (down + up).sum())
    span = float(np.median(model.comm.concatenate(highest - lowest)))
    stride = float(np.median(model.comm.concatenate(np.maximum(highest, -lowest))))
    return Reach(span, stride, against / (moving or 1), crossing / (moving or 1))


def hidden_band(model: Model, policy: np.ndarray, reach: Reach) -> float | None:
    """The width of the band that the moves would form in another order, if that is far less than their stride.

    So it is where the first axis is a regime with a few values, and the last a level that moves little. Collective.
    """
    if reach.stride <= NARROW:
        return None
    widest = min(int(reach.stride / _THINNER), _WIDEST)
    rows = model.pairs.rows_of(policy).written_out()
    width = model.comm.max(_width_of_levels(rows, 2 * widest))[0]
    return width if width <= widest else None


def _width_of_levels(rows: CsrPolicyRows, widest: int) -> float:
    """Those of a breadth-first search. It is infinite if they grow, as on a plane, or if no search gets far."""
    n = len(rows.rows)
    most = int(_SEARCHED_SHARE * n)
    for start in (int(share * n) for share in _STARTS if most > 1):
        states, levels = rows.spread(start, most, widest)
        if states >= most:
            first_states, first_levels = rows.spread(start, most // 2, widest)
            is_even = states * first_levels <= _MOST_GROWTH * first_states * levels
            return states / levels if is_even else math.inf
    return math.inf
