"""Orders of the states in which the factors of I - γPπ have little fill."""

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


def choose_ordering(flow: Flow, required: bool = False) -> str:
    is_scattered = flow.scatter > _SCATTERED
    if flow.dominance > (_MOSTLY_SURE if is_scattered or required else _NEARLY_SURE):
        return "flow"
    return "rcm" if is_scattered or required else "natural"


def order_of(model: Model, policy: np.ndarray, flow: Flow, kind: str) -> np.ndarray | None:
    """The own states in the order "flow" (each after its successor) or "rcm"; None for "natural"."""
    if kind == "natural":
        return None
    order = np.empty(len(policy), np.int32)
    if kind == "flow":
        order_by_flow(flow.successors, order)
    elif len(policy):
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        moves = model.pairs.rows_of(policy).written_out().as_sparse(model.layout.n_columns)
        order[:] = reverse_cuthill_mckee(moves[:, model.layout.own_columns])
    return order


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
