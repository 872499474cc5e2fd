"""Orders of the states in which an incomplete factorisation of I - γPπ is close to complete."""

from typing import NamedTuple

import numpy as np

from ipi_petsc.kernels.graph import order_by_flow, sample_fill
from ipi_petsc.solver.linear.system import PolicySystem

# Measured on mazes, queues and random models, in their own numbering and shuffled.
_SCATTERED = 0.5
_MOSTLY_SURE = 0.6  # the flow order beats reverse Cuthill-McKee
_NEARLY_SURE = 0.93  # it beats a grid's own order too
_SAMPLED_ROWS = 48
_CACHED_STATES = 10_000


class Flow(NamedTuple):
    """How a policy moves between the states of each rank."""

    successors: np.ndarray  # each own state's likeliest one
    dominance: float  # the mean share of that move in all moves away
    scatter: float  # the share of states whose successor is far from that of the state before


def survey_flow(system: PolicySystem, policy: np.ndarray) -> Flow:
    """Collective."""
    successors, shares, moving = system.model.transitions.rows_of(policy).written_out().likeliest_successors()
    jumps = np.count_nonzero(np.abs(np.diff(successors)) > max(len(policy) // 20, 8))
    all_shares, all_jumps, all_moving = system.model.comm.sum(shares, jumps, moving)
    return Flow(successors, all_shares / max(all_moving, 1), all_jumps / max(all_moving, 1))


def choose_ordering(flow: Flow, required: bool = False) -> str:
    is_scattered = flow.scatter > _SCATTERED
    if flow.dominance > (_MOSTLY_SURE if is_scattered or required else _NEARLY_SURE):
        return "flow"
    return "rcm" if is_scattered or required else "natural"


def apply_ordering(system: PolicySystem, policy: np.ndarray, flow: Flow, kind: str) -> None:
    """Assemble the system in the order "natural", "flow" (each state after its successor) or "rcm". Collective."""
    order = None
    if kind == "flow":
        order = np.empty(len(policy), np.int32)
        order_by_flow(flow.successors, order)
    elif kind == "rcm":
        system.assemble(policy)
        order = _reverse_cuthill_mckee(system)
    system.set_order(order)
    system.assemble(policy)


def _reverse_cuthill_mckee(system: PolicySystem) -> np.ndarray:
    import scipy.sparse as sp
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    starts, columns, _ = system.own_block
    n = len(starts) - 1
    if n == 0:
        return np.zeros(0, np.int32)
    pattern = sp.csr_matrix((np.ones(len(columns), np.int8), columns, starts), shape=(n, n))
    order = np.ascontiguousarray(reverse_cuthill_mckee(pattern), np.int32)
    return order if system.order is None else system.order[order]


def reaches_far(system: PolicySystem) -> bool:
    """Whether most rows span more states than the cache holds, by a sample of them. Collective."""
    starts, places, _ = system.own_block
    n = len(starts) - 1
    rows = np.linspace(0, n - 1, min(n, _SAMPLED_ROWS)).astype(np.int64)
    spans = places[starts[rows + 1] - 1] - places[starts[rows]]
    far, sampled = system.model.comm.sum(np.count_nonzero(spans > _CACHED_STATES), len(rows))
    return 2 * far > sampled


def estimated_fill(system: PolicySystem, levels: int) -> float:
    """The entries of ILU(levels) in the present order, from a sample of the rows. Collective."""
    starts, places, _ = system.own_block
    n = len(starts) - 1
    rows = np.random.default_rng(0).integers(max(n, 1), size=min(n, _SAMPLED_ROWS))
    return system.model.comm.sum(n * sample_fill(starts, places, rows, levels, 4 * len(places) + 100_000))[0]
